"""What a release wrote still opens, and gives the same answers. The files here are never rewritten."""

import json
import shutil
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
import torch

from adapt import InputError
from adapt.retarget import retarget
from adapt.runs.files import read_tensors, under_prefix
from adapt.runs.images import read_index
from adapt.runs.run import load_run
from adapt.training.loop import Progress
from adapt.update import update
from export.onnx import export_onnx
from serve import load
from serve.classifier import Classifier
from tests.serve.stores import fill_store
from tests.shift import CLASSES, write_domain

HERE = Path(__file__).parent
ANSWERS = json.loads((HERE / "answers.json").read_text())  # for the first images of each run's sample


@pytest.mark.parametrize("name", ANSWERS)
def test_an_old_run_answers_exports_and_retargets(name, shift, tmp_path):
    run = load_run(HERE / name)
    pixels = run.target_sample()[:4]
    assert run.predictor()(torch.from_numpy(pixels))[0].numpy() == pytest.approx(
        np.array(ANSWERS[name]), abs=1e-4
    )
    assert export_onnx(HERE / name, tmp_path / "model.onnx")["target"] == "washed"
    assert retarget(HERE / name, shift.target, tmp_path / "run", steps=1)["classes"] == run.summary.classes


def test_a_run_that_holds_a_foreign_onnx_file_answers_exports_and_teaches(shift, tiny_transformer, tmp_path):
    """Its logits are the means of red, green and blue, on the scale from 0 to 1."""
    run, colours = HERE / "run-4-onnx", torch.tensor([[255, 0, 51], [0, 102, 0]], dtype=torch.uint8)
    found = load_run(run).predictor()(colours[:, None, None].expand(-1, 8, 8, -1))[0]
    torch.testing.assert_close(found, (colours / 255).softmax(1))
    assert export_onnx(run, tmp_path / "model.onnx")["target"] == "imported"
    summary = retarget(run, shift.target, tmp_path / "run", steps=1, backbone=tiny_transformer, image_size=16)
    assert summary["classes"] == ["red", "green", "blue"]


def test_a_run_of_several_labels_keeps_its_thresholds_and_its_sets(shift, tmp_path):
    run = load_run(HERE / "run-5-sets")
    assert (
        run.summary.thresholds == run.thresholds("washed") and run.labelled.samples["washed"].labels.ndim == 2
    )
    update(
        HERE / "run-5-sets",
        fill_store(tmp_path / "store", shift.test.glob("*/00*")),
        tmp_path / "new",
        steps=2,
    )
    old, new = (
        {each.label for each in read_index(path / "images.zip").images}
        for path in (run.folder.path, tmp_path / "new")
    )
    assert old == new >= {"across; down", "None of these", "across?; block"}


def test_an_old_checkpoint_opens():
    tensors, progress = read_tensors(HERE / "run-1-frozen" / "checkpoint.safetensors")
    assert Progress(**progress).step == 40
    load_run(HERE / "run-1-frozen").model.network.load_state_dict(under_prefix("network", tensors))


def test_an_old_onnx_file_answers():
    classifier = Classifier(HERE / "model-1.onnx", "cpu")
    found = classifier.run(load_run(HERE / "run-1-frozen").target_sample()[:4])
    assert found.probabilities == pytest.approx(np.array(ANSWERS["run-1-frozen"]), abs=1e-3)
    assert classifier.card.classes == ["across", "block", "down"] and found.signature.shape[0] == 4


def test_an_old_onnx_file_with_a_novelty_score_answers():
    run = load_run(HERE / "run-2-small")
    pixels = run.target_sample()[:4]
    found = Classifier(HERE / "model-1-novelty.onnx", "cpu").run(pixels)
    assert found.probabilities == pytest.approx(np.array(ANSWERS["run-2-small"]), abs=1e-3)
    assert found.novelty == pytest.approx(run.predictor()(torch.from_numpy(pixels))[2].numpy(), abs=1e-3)


def test_an_onnx_file_keeps_its_promise_its_identity_and_its_resize():
    model = load(HERE / "model-2.onnx", "cpu")
    answers = model.classify(load_run(HERE / "run-2-frozen").target_sample()[:4], heat_map=True)
    assert [(each.label, each.review) for each in answers] == [("block", False)] * 3 + [("down", False)]
    assert [each.confidence for each in answers] == pytest.approx([0.2686, 0.3124, 0.3096, 0.4079], abs=1e-3)
    assert model.identity.id == "167430544719" and answers[0].heat_map


def test_a_file_of_version_3_keeps_its_promise_and_its_figure():
    model = load(HERE / "model-3.onnx", "cpu")
    answers = model.classify(load_run(HERE / "run-2-frozen").target_sample()[:4])
    assert [(each.label, each.review) for each in answers] == [
        ("across", False),
        ("across", False),
        ("across", False),
        ("across", False),
    ]
    assert [each.confidence for each in answers] == pytest.approx([0.3331, 0.3292, 0.3295, 0.3317], abs=1e-3)
    assert (model.identity.id, model.identity.measured.images) == ("7b6aeab543b7", 90)


def resumes_as_it_did(name, shift, tmp_path, monkeypatch, **settings):
    monkeypatch.chdir(shutil.copytree(HERE / name, tmp_path / "copy"))
    shutil.copytree(HERE / "unfinished-2" / "backbone", "backbone", dirs_exist_ok=True)
    shift.train("run", resume=True, steps=None, **settings)
    run = load_run("run")
    logits = run.model.eval()(torch.from_numpy(run.target_sample()[:4])).logits
    assert logits.detach().numpy() == pytest.approx(
        np.array(json.loads(Path("logits.json").read_text())), abs=2e-3
    )
    return run.summary


def test_an_unfinished_run_resumes_to_the_model_that_its_release_gave(shift, tmp_path, monkeypatch):
    """It was stopped after 7 of its 30 steps, and has mirror images and a second backbone."""
    assert resumes_as_it_did("unfinished-2", shift, tmp_path, monkeypatch, mirror=True).steps == 30


def test_unfinished_adapters_resume_to_the_model_that_their_release_gave(
    shift, tmp_path, monkeypatch, capsys
):
    labels = write_domain(tmp_path / "labels", 5, seed=5, low=170, high=200)
    resumes_as_it_did("unfinished-3", shift, tmp_path, monkeypatch, recipe="adapters", labels=[labels])
    assert "Resuming after step 7." in capsys.readouterr().out


def test_a_run_that_was_still_choosing_its_network_ends_with_one(shift, tmp_path):
    begun = shutil.copytree(HERE / "unfinished-3" / "run", tmp_path / "networks.partial" / "1")
    with pytest.raises(InputError, match="--resume"):
        shift.train(tmp_path, backbone="auto")
    assert shift.train(tmp_path, resume=True, backbone="auto")["steps"] == 4 and (begun / "run.json").exists()


def test_a_stored_run_updates_from_the_images_that_it_has_kept(shift, tmp_path):
    update(HERE / "run-4-frozen", fill_store(tmp_path / "store", shift.test.glob("*/*")), tmp_path / "new")
    kept = Counter((each.is_source, each.label) for each in read_index(tmp_path / "new/images.zip").images)
    assert kept == {
        (is_source, name): 4 if is_source else 1 for is_source in (True, False) for name in CLASSES
    }
