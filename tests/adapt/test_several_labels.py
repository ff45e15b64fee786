"""Several labels an image, through every command that lies before the export."""

import csv
import json
import shutil

import numpy as np
import pytest
import torch
from PIL import Image
from sklearn.metrics import average_precision_score

from adapt import DomainAdapter, InputError
from adapt.app.label_queue import Change, LabelQueue
from adapt.compare import compare
from adapt.evaluate import evaluate, main
from adapt.import_model import import_model
from adapt.pipeline.next_round import NextRound
from adapt.retarget import retarget
from adapt.runs.images import read_index
from adapt.runs.run import load_run
from adapt.update import update
from tests.serve.stores import fill_store
from tests.several import read_truth, write_table
from tests.shift import CLASSES


@pytest.fixture(autouse=True)
def short_heads(monkeypatch):
    monkeypatch.setattr("adapt.nn.networks.FrozenBackbone.cpu_steps", (12, 12))


def answers_of(run, folder):
    truth = read_truth(folder / "labels.csv")
    own = load_run(run)
    paths = [str(folder / name) for name in truth]
    return np.array(list(truth.values())), own.answer(own.target_name(), paths, torch.device("cpu")).numpy()


def test_a_run_learns_every_class_and_calls_no_figure_an_accuracy(trained_on_sets, several, capsys):
    truth, probabilities = answers_of(trained_on_sets, several.test)
    summary, result = load_run(trained_on_sets).summary.as_json(), evaluate(trained_on_sets, several.test)
    figure = pytest.approx(average_precision_score(truth, probabilities))
    assert summary["eval_mean_average_precision"] == figure == result["mean_average_precision"]
    assert result["interval"][0] > 0.85 and min(result["per_class"].values()) > 0.8
    assert summary["verdict"] == "good" and list(summary["thresholds"]) == CLASSES
    main([str(trained_on_sets), str(several.test)])
    stored = (trained_on_sets / "metrics.jsonl").read_text()
    assert "accuracy" not in (json.dumps([summary, result]) + stored + capsys.readouterr().out).lower()
    assert "Measured mean average precision" in (trained_on_sets / "report.html").read_text()
    with pytest.raises(SystemExit, match="2"):
        main([str(trained_on_sets), str(several.test), "--min-accuracy", "0.5"])


@pytest.mark.parametrize("kind", ["frozen", "adapters", "cnn"])
def test_each_kind_of_network_learns_from_labels_and_is_measured(kind, several, tiny_transformer, tmp_path):
    network = (
        {"backbone": "test_resnet.r160_in1k", "weights": tmp_path / "weights.pt"} if kind == "cnn" else {}
    )
    if network:
        import timm

        torch.save(timm.create_model("test_resnet").state_dict(), network["weights"])
    settings = {"backbone": tiny_transformer, "second_backbone": "", "recipe": kind} | network
    summary = several.train(tmp_path / "run", labels=several.target.with_name("answers.csv"), **settings)
    low, high = summary["measured_mean_average_precision_range"]
    assert low < summary["measured_mean_average_precision"] <= high and "gain_range" in summary
    assert load_run(tmp_path / "run").labelled.samples["washed"].labels.shape[1:] == (3,)
    if kind == "adapters":  # beside the source images that the run has kept
        retarget(tmp_path / "run", several.test, tmp_path / "new", steps=1)
        assert len(load_run(tmp_path / "new").record.fingerprints) == 2


def test_a_sheet_takes_a_yes_a_set_and_none_and_an_update_keeps_them(trained_on_sets, several, tmp_path):
    run = shutil.copytree(trained_on_sets, tmp_path / "run")
    header, *rows = csv.reader((run / "check.csv").read_text("utf-8-sig").splitlines())
    for row, label in zip(rows, ["yes", "Down, across", "none of these", "block; down?"], strict=False):
        row[2] = label
    write_table(run / "check.csv", [header, *rows])
    images = sorted(several.test.glob("*.png"))
    store = fill_store(tmp_path / "store", images, {images[0]: ["across", "block"], images[1]: []})
    queue = LabelQueue(NextRound.of(load_run(run), store))  # as `label --from` begins
    asked = queue.state()["random"][0]["id"]
    assert not queue.record([Change(id=asked, label="block; down", was=None, predicted="")])
    summary = update(run, store, tmp_path / "new", steps=4, eval=several.test)
    kept = sorted(each.label for each in read_index(tmp_path / "new/images.zip").images if not each.is_source)
    wanted = [rows[0][1], "across; down", "None of these", "block; down?", "across; block", "None of these"]
    assert (
        kept == sorted([*wanted, "block; down"]) and summary["compared"]["old_mean_average_precision"] > 0.9
    )


def test_a_retargeted_run_is_compared_with_its_origin(trained_on_sets, trained, several, tmp_path):
    retarget(trained_on_sets, several.source, tmp_path / "run", steps=4)
    result = compare(tmp_path / "run", trained_on_sets, several.test, out=tmp_path / "page.html")
    figures = [result[side]["mean_average_precision"] for side in ("old", "new")]
    assert result["difference"] == pytest.approx(figures[1] - figures[0]) and result["changed"]
    assert result["per_class"]["block"]["new_precision"] > 0.8
    assert "sheet" not in compare(
        tmp_path / "run", trained_on_sets, several.target, out=tmp_path / "page.html"
    )
    with pytest.raises(InputError, match="no figure fits both"):
        compare(trained, trained_on_sets, several.test)


@pytest.mark.parametrize(
    ("settings", "reason"),
    [
        ({"target_classes": ["block"]}, "do not compete"),
        ({"diversity_weight": 2.0}, "do not compete"),
        ({"method": "mcc"}, "exclude each other"),
        ({"new_classes": ["dots"]}, "nothing says which"),
    ],
)
def test_an_option_without_meaning_is_refused(settings, reason, several, tmp_path):
    with pytest.raises(InputError, match=reason):
        several.train(tmp_path / "run", **settings)


@pytest.mark.parametrize("route", ["weights", "onnx"])
def test_a_model_with_sigmoids_keeps_its_answers_and_retargets(route, several, tiny_transformer, tmp_path):
    import transformers
    from onnx import TensorProto, helper, save

    torch.manual_seed(0)
    paths = sorted(several.test.glob("*.png"))
    pixels = (
        torch.from_numpy(np.stack([Image.open(each).convert("RGB") for each in paths])).permute(0, 3, 1, 2)
        / 255
    )
    if route == "weights":
        config = transformers.ViTConfig.from_pretrained(
            tiny_transformer, image_size=16, intermediate_size=8, num_labels=3
        )
        config.problem_type = "multi_label_classification"
        (model := transformers.ViTForImageClassification(config).eval()).save_pretrained(tmp_path / "model")
        wanted, student = model(pixels).logits.sigmoid().detach(), {}
    else:
        nodes = [
            helper.make_node("ReduceMean", ["x"], ["m"], axes=[2, 3], keepdims=0),
            helper.make_node("Sigmoid", ["m"], ["y"]),
        ]
        ends = [
            [helper.make_tensor_value_info(name, TensorProto.FLOAT, shape)]
            for name, shape in (("x", [1, 3, 16, 16]), ("y", [1, 3]))
        ]
        graph = helper.make_graph(nodes, "means", *ends)
        save(
            helper.make_model(graph, opset_imports=[helper.make_opsetid("", 13)], ir_version=8),
            tmp_path / "model",
        )
        wanted, student = pixels.mean((2, 3)).sigmoid(), {"backbone": tiny_transformer, "image_size": 16}
    flags = {"classes": CLASSES, "image_size": 16, "mean": [0], "std": [1]}
    check = import_model(tmp_path / "model", tmp_path / "run", check=several.test, **flags)["check"]
    truth, probabilities = answers_of(tmp_path / "run", several.test)
    assert probabilities == pytest.approx(wanted.numpy(), abs=1e-5)
    assert check["mean_average_precision"] == pytest.approx(average_precision_score(truth, probabilities))
    if route == "onnx":
        assert evaluate(tmp_path / "model", several.test, **flags)["per_class"] == check["per_class"]
    else:  # in place of a download
        record = json.loads((tmp_path / "run/run.json").read_text())
        record["settings"]["second_backbone"] = ""
        (tmp_path / "run/run.json").write_text(json.dumps(record))
    assert (
        list(retarget(tmp_path / "run", several.target, tmp_path / "new", steps=2, **student)["thresholds"])
        == CLASSES
    )


def test_the_estimator_takes_and_gives_an_indicator_matrix(several):
    truth = read_truth(several.source / "labels.csv")
    paths, wanted = [several.source / name for name in truth], np.array(list(truth.values()))
    given = np.tile(wanted, 4).astype(
        float
    )  # with ten columns or more, their order is not that of their names
    given[::3, 0] = np.nan
    model = DomainAdapter(steps=30, batch_size=12, image_size=16, device="cpu").fit(paths, given, paths)
    assert model.classes_.tolist() == list(range(12))
    assert (model.predict(paths) == np.tile(wanted, 4)).mean() > 0.9
