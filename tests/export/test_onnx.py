import csv
import re
import shutil
from pathlib import Path

import httpx
import numpy as np
import onnx
import pytest
import timm
import torch

from adapt import InputError
from adapt.config.recipes import RECIPES
from adapt.evaluate import evaluate
from adapt.evaluation.answers import answer_files
from adapt.files import LEDGER, write
from adapt.runs.run import load_run
from benchmarks.serving.servers import our_server
from export import pipeline
from export.onnx import export_onnx, main
from export.verification import MOST_DIFFERENCE
from serve.classifier import Classifier
from serve.predict import predict
from tests.shift import write_domain


def confusion(classes, pairs):
    counts = np.zeros((len(classes), len(classes)), int)
    for path, label in pairs:
        counts[classes.index(Path(path).parent.name), classes.index(label)] += 1
    return counts.tolist()


def assert_served_as_evaluated(run, model, labelled):
    with our_server(model, DWT_MEC_WORKERS="1") as server:
        paths = sorted(labelled.glob("*/*"))
        files = [("images", path.read_bytes()) for path in paths]
        answers = httpx.post(f"{server.url}/classify_batch", files=files, timeout=60, trust_env=False).json()
    wanted = evaluate(run, labelled)
    served = [(path, answer["label"]) for path, answer in zip(paths, answers, strict=True)]
    assert confusion(wanted["classes"], served) == wanted["confusion"]


@pytest.fixture(scope="module")
def few(tmp_path_factory):
    return write_domain(tmp_path_factory.mktemp("few"), 6, seed=5, low=170, high=200)


@pytest.fixture(scope="module")
def frozen(shift, tiny_transformer, tmp_path_factory):
    """Trained on a backbone folder that is gone by the time of the export."""
    root = tmp_path_factory.mktemp("frozen")
    backbone, target = (
        shutil.copytree(tiny_transformer, root / "backbone"),
        write_domain(root / "dim", 30, 6, high=200),
    )
    shift.train(root / "run", backbone=str(backbone), target=target, steps=150)
    shutil.rmtree(root / "backbone")
    return root / "run"


@pytest.mark.parametrize("recipe", [name for name in RECIPES if name.startswith("paper-")])
def test_each_recipe_of_the_paper_trains_exports_and_predicts(shift, few, tmp_path, recipe):
    shift.train(tmp_path / "run", recipe=recipe, target=few, steps=2, batch_size=4)
    export_onnx(tmp_path / "run", tmp_path / "model.onnx")
    rows, run = predict(tmp_path / "model.onnx", [few]), load_run(tmp_path / "run")
    wanted = answer_files(run, str(few), [row.path for row in rows], None, "cpu").probabilities
    # After two steps some classes tie, and rounding then picks the label.
    of_labels = wanted[range(18), [run.classes.index(row.label) for row in rows]]
    assert of_labels == pytest.approx(wanted.max(1), abs=MOST_DIFFERENCE)
    assert [row.confidence for row in rows] == pytest.approx(of_labels, abs=MOST_DIFFERENCE)


def test_a_frozen_backbone_exports_with_its_whitening_inside_the_classifier(frozen, few, tmp_path, capsys):
    main([str(frozen), "--out", str(tmp_path / "model.onnx")])
    said = capsys.readouterr().out
    assert float(re.search(r"within (\S+)", said)[1]) < 1e-4 and "ONNX Runtime 1.23" in said
    nodes = onnx.load(tmp_path / "model.onnx").graph.node
    reads = {node.output[0]: node for node in nodes}
    classifier = reads[reads["probabilities"].input[0]]
    assert [classifier.op_type, reads[classifier.input[0]].op_type] == ["Gemm", "Gather"]  # the class token
    # What the GPU's providers need: uint8 only into a Cast, and attention whole, with no mask.
    assert [node.op_type for node in nodes if "image" in node.input] == ["Cast"]
    assert [(len(node.input), len(node.output)) for node in nodes if node.op_type == "Attention"] == [(3, 1)]
    assert_served_as_evaluated(frozen, tmp_path / "model.onnx", few)


@pytest.mark.parametrize(
    ("backbone", "freeze"), [("test_resnet", True), ("test_vit", None), ("test_convnext", None)]
)
def test_timm_models_take_the_frozen_path(shift, tmp_path, backbone, freeze):
    torch.manual_seed(0)
    torch.save(timm.create_model(backbone).state_dict(), tmp_path / "weights.pth")
    changes = {"backbone": backbone, "freeze": freeze, "weights": tmp_path / "weights.pth", "image_size": 32}
    shift.train(tmp_path / "run", **changes)
    assert load_run(tmp_path / "run").record.settings["recipe"] == "frozen"
    assert export_onnx(tmp_path / "run", tmp_path / "model.onnx")["difference"] < 1e-3


def test_a_moved_run_exports_a_file_that_stands_alone(trained, shift, tmp_path, capsys):
    moved = shutil.copytree(trained, tmp_path / "moved")
    main([str(moved), "--out", str(tmp_path / "out" / "model.onnx"), "--opset", "17"])
    assert "probabilities are within" in capsys.readouterr().out
    assert {path.name for path in (tmp_path / "out").iterdir()} == {"model.onnx", LEDGER}
    model = shutil.copy(tmp_path / "out" / "model.onnx", tmp_path / "alone.onnx")
    assert b"site-packages" not in model.read_bytes() and onnx.load(model).opset_import[0].version == 17
    predict(model, [shift.test], out=tmp_path / "predictions.csv")
    with open(tmp_path / "predictions.csv", encoding="utf-8-sig") as file:
        pairs = [(row["path"], row["label"]) for row in csv.DictReader(file)]
    wanted = evaluate(trained, shift.test)
    assert confusion(wanted["classes"], pairs) == wanted["confusion"]


@pytest.mark.parametrize(
    ("run", "precision", "size_ratio"),
    [("trained", "fp16", 0.56), ("trained", "int8", 0.4), ("frozen", "int8", 0.8), ("frozen", "fp16", 0.8)],
)
def test_fewer_bits_give_a_smaller_file_with_the_same_labels(
    request, shift, tmp_path, run, precision, size_ratio
):
    images = shift.target if precision == "fp16" else None
    facts = export_onnx(request.getfixturevalue(run), tmp_path / "m.onnx", precision=precision, images=images)
    assert facts["agreement"] >= 0.9 and facts["size_ratio"] < size_ratio
    assert Classifier(tmp_path / "m.onnx").card.precision == precision
    trained = load_run(request.getfixturevalue(run))
    pixels = np.concatenate([trained.target_sample()[:20], 255 - trained.target_sample()[:4]])
    wanted = (
        trained.predictor()(torch.from_numpy(pixels))[2].numpy().clip(max=2)
    )  # int8 saturates further out
    assert Classifier(tmp_path / "m.onnx").run(pixels).novelty.clip(max=2) == pytest.approx(wanted, abs=0.25)


@pytest.mark.parametrize("message", ["does not match the trained one", "lower --min-agreement"])
def test_a_failed_check_leaves_the_previous_file_untouched(trained, tmp_path, monkeypatch, message):
    fold = pipeline.fold_predictor

    def fold_wrongly(predictor, pixels):
        fold(predictor, pixels)
        predictor.model.network.head[0].weight.data *= -1

    def quantise_wrongly(source, result, _):
        model = onnx.load(source)
        for weights in model.graph.initializer:
            if len(weights.dims) == 4:
                weights.raw_data = bytes(len(weights.raw_data))
        onnx.save(model, result)

    if "agreement" in message:
        monkeypatch.setattr(pipeline, "to_int8", quantise_wrongly)
    else:
        monkeypatch.setattr(pipeline, "fold_predictor", fold_wrongly)
    write(tmp_path / "model.onnx", b"previous", "model")
    with pytest.raises(InputError, match=message):
        export_onnx(trained, tmp_path / "model.onnx", precision="int8")
    assert [path.read_text() for path in tmp_path.iterdir() if path.name != LEDGER] == ["previous"]


def test_the_named_target_is_the_one_folded(shift, tmp_path):
    dark = write_domain(tmp_path / "dark", 15, seed=4, low=10, high=30)
    shift.train(tmp_path / "run", target=[shift.target, dark], steps=30)
    with pytest.raises(InputError, match="choose with --target from: washed, dark"):
        export_onnx(tmp_path / "run", tmp_path / "model.onnx")
    export_onnx(tmp_path / "run", tmp_path / "model.onnx", target="dark")
    classifier, pixels = Classifier(tmp_path / "model.onnx"), load_run(tmp_path / "run").target_sample
    scores = [np.square(classifier.run(pixels(name)).signature.mean(0)).mean() for name in ("dark", "washed")]
    assert classifier.card.target == "dark" and scores[0] < classifier.card.drift.threshold < scores[1]
