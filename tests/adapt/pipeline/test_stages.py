import contextlib
import json
import re
import shutil
import signal

import numpy as np
import pytest
import torch
from PIL import Image

from adapt import InputError
from adapt.app.label_queue import LabelQueue
from adapt.callback import Callback, Stopped, Terminal, reporting_to
from adapt.config.recipes import METHODS
from adapt.evaluate import evaluate
from adapt.images.datasets.tables import read_table
from adapt.pipeline import rounds, stages
from adapt.pipeline.load import load
from adapt.pipeline.next_round import NextRound
from adapt.pipeline.plan import Job
from adapt.pipeline.plan_training import plan_training
from adapt.runs.files import read_tensors
from adapt.runs.run import load_run
from adapt.train import main
from adapt.training.state import State
from benchmarks.saved_features import with_labels
from tests.shift import CLASSES, write_domain


def test_the_default_method_adapts_and_fills_the_run_folder(trained):
    summary = json.loads((trained / "summary.json").read_text())
    assert summary["classes"] == CLASSES and summary["eval_accuracy"] >= 0.95
    low, high = summary["estimated_accuracy_range"]
    assert summary["verdict"] == "good" and low <= summary["estimated_accuracy"] <= high
    assert {path.name for path in trained.glob("[!.]*")} == {
        *("run.json", "summary.json", "metrics.jsonl", "report.html"),
        *("check.csv", "to_label.csv", "sheets.json", "label.html", "examples.json", "next.toml"),
        *("model.safetensors", "checkpoint.safetensors", "samples.safetensors", "labelled.safetensors"),
        *("suspect_labels.csv", "next.json", "images.zip"),
    }
    assert json.loads((trained / "metrics.jsonl").read_text().splitlines()[-1])["step"] == 60


@pytest.mark.parametrize("method", METHODS)
def test_every_method_but_source_only_closes_the_gap(shift, tmp_path, method):
    accuracy = shift.train(tmp_path, method=method, steps=30, eval=shift.test, augmentation="paper")[
        "eval_accuracy"
    ]
    assert accuracy < 0.7 if method == "source-only" else accuracy > 0.9


def test_a_pretrained_cnn_adapts_and_its_baseline_never_sees_the_target(shift, tmp_path):
    cnn = {"backbone": "resnet18.a1_in1k", "image_size": 32, "eval": shift.test}
    assert shift.train(tmp_path / "adapted", steps=20, **cnn)["eval_accuracy"] > 0.9
    dark = write_domain(tmp_path / "dark", 5, seed=4, low=10, high=30)
    for name, target in (("one", shift.target), ("other", dark)):
        shift.train(tmp_path / name, method="source-only", target=f"any={target}", steps=2, **cnn)
    one, other = (load_run(tmp_path / name).model.state_dict() for name in ("one", "other"))
    torch.testing.assert_close(one, other, atol=0, rtol=0)


def test_labels_of_the_target_change_nothing(shift, tmp_path):
    """Neither the evaluation folder nor the target's folder names reach the model."""
    nested = tmp_path / "nested"
    for number, path in enumerate(sorted(shift.target.iterdir())):
        (nested / CLASSES[number // 40]).mkdir(parents=True, exist_ok=True)
        shutil.copy(path, nested / CLASSES[number // 40])
    shift.train(tmp_path / "plain")
    shift.train(tmp_path / "told", target=f"washed={nested}", eval=shift.test)
    plain, told = (load_run(tmp_path / name).predictor().state_dict() for name in ("plain", "told"))
    torch.testing.assert_close(plain, told, atol=0, rtol=0)


def test_clutter_and_broken_files_are_listed_and_change_nothing(shift, tmp_path):
    messy = shutil.copytree(shift.source, tmp_path / "crisp")
    for name in (".DS_Store", "block/Thumbs.db", "block/notes.txt", "__MACOSX/block/._001.png"):
        (messy / name).parent.mkdir(parents=True, exist_ok=True)
        (messy / name).write_text("no image")
    (messy / "down/empty.png").touch()
    (messy / "down/cut.png").write_bytes(next(shift.target.iterdir()).read_bytes()[:80])
    shift.train(tmp_path / "clean")
    summary = shift.train(tmp_path / "messy", source=messy, cache_megabytes=0)
    assert sorted(summary["skipped"]) == [str(messy / "down/cut.png"), str(messy / "down/empty.png")]
    clean, found = (load_run(tmp_path / name).model.state_dict() for name in ("clean", "messy"))
    torch.testing.assert_close(clean, found, atol=0, rtol=0)


@pytest.mark.parametrize("frozen", [False, True])
@pytest.mark.parametrize("target_images", [1, 3])
def test_folders_smaller_than_a_batch_still_train(shift, tmp_path, tiny_transformer, frozen, target_images):
    source = write_domain(tmp_path / "source", [1, 2, 9], seed=0)
    target = write_domain(tmp_path / "target", [target_images, 0, 0], seed=1, labelled=False)
    backbone = tiny_transformer if frozen else None
    summary = shift.train(tmp_path / "run", source=source, target=target, backbone=backbone, batch_size=33)
    assert summary["estimated_accuracy_range"] == [0, 1]  # so few images get no figure


def test_several_sources_and_targets_each_get_their_statistics_and_sheets(shift, tmp_path, capsys):
    second_source = write_domain(tmp_path / "dim", [20, 20, 0], seed=3, high=120)
    dark, dark_test = (
        write_domain(tmp_path / name, 15, seed=4, low=10, high=30) for name in ("dark", "dark test")
    )
    targets = [shift.target, f"night={dark}"]
    summary = shift.train(tmp_path / "run", source=[shift.source, second_source], target=targets, steps=40)
    assert list(summary["targets"]) == ["washed", "night"]
    assert evaluate(tmp_path / "run", dark_test, target="night")["accuracy"] > 0.9
    assert evaluate(tmp_path / "run", shift.test, target="washed")["accuracy"] > 0.9
    assert evaluate(tmp_path / "run", shift.test, target="night")["accuracy"] < 0.7
    with pytest.raises(InputError, match="choose with --target from: washed, night"):
        evaluate(tmp_path / "run", shift.test)

    printed = capsys.readouterr().out
    assert (
        "--target=washed --out model.onnx" in printed and "--target=night --out model.night.onnx" in printed
    )
    for mark, folder in (("", shift.target), (".night", dark)):
        assert all(
            row.written.startswith(f"{folder}/") for row in read_table(tmp_path / f"run/check{mark}.csv").rows
        )
        assert (tmp_path / f"run/label{mark}.html").stat().st_mode & 0o077 == 0
    queue = LabelQueue(NextRound.of(load_run(tmp_path / "run"), target="night"))
    assert queue.domain.images.folder == str(dark) and queue.state()["random"]


def test_the_image_size_picks_the_network(shift, tmp_path):
    open_choices = {"image_size": None, "steps": None, "batch_size": None}
    tiny = plan_training(shift.settings(tmp_path / "run", **open_choices))
    assert (tiny.settings.backbone, tiny.model.config.spec.channels, tiny.steps) == ("digits", 1, 800)
    for name in ("a", "b"):
        (tmp_path / "photos" / name).mkdir(parents=True)
        Image.new("RGB", (300, 200), "red").save(tmp_path / "photos" / name / "1.jpg")
    choices = open_choices | {"image_size": 126}  # so that the default's weights are not needed
    photos = plan_training(shift.settings(tmp_path / "run", source=tmp_path / "photos", **choices)).settings
    assert (photos.backbone, photos.freeze, photos.mirror) == ("facebook/dinov2-small", True, False)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"pretrained_features": True}, "'pretrained_features' does not apply to a small network"),
        ({"method": "adabn", "target_weight": 2}, "'target_weight' does not apply to the method 'adabn'"),
        (
            {"refresh_steps": 0, "neighbour_weight": 1},
            "'neighbour_weight' does not apply without pseudo-labels",
        ),
    ],
)
def test_a_setting_that_does_not_apply_is_refused(shift, tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        shift.train(tmp_path, **changes)


def test_choices_and_the_expected_time_are_printed(shift, tmp_path, capsys):
    main([*shift.flags(tmp_path), "--epochs", "2", "--batch-size", "60", "--image-size", "8"])
    printed = capsys.readouterr().out
    for part in (
        "120 images in 3 classes",
        "digits, 8 px, grey",
        "4 steps of 60",
        "Expected  about",
        "Verdict",
    ):
        assert part in printed


def broken_files(folder, count):
    folder.mkdir(parents=True, exist_ok=True)
    for number in range(count):
        (folder / f"broken{number}.jpg").touch()
    return folder


MISTAKES = {
    "class folders": lambda shift, tmp: ["--source", write_domain(tmp / "s", 1, 0, labelled=False)],
    "holds no images": lambda shift, tmp: ["--target", broken_files(tmp / "empty", 0)],
    "inside": lambda shift, tmp: ["--target", shift.source / "block"],
    "too many to leave out": lambda shift, tmp: ["--target", broken_files(write_domain(tmp / "t", 5, 0), 6)],
    "'down' in .* has no readable image": lambda shift, tmp: [
        "--source",
        broken_files(write_domain(tmp / "s", [3, 3, 0], 0) / "down", 1).parent,
    ],
    "that the model lacks, such as 'other'": lambda shift, tmp: [
        "--eval",
        broken_files(tmp / "e" / "other", 1).parent,
    ],
    "unknown backbone": lambda shift, tmp: ["--backbone", "resnext"],
    "no pretrained weights to freeze": lambda shift, tmp: ["--backbone", "digits", "--freeze"],
    "cannot take images of 8 pixels": lambda shift, tmp: ["--backbone", "cifar-stl", "--image-size", "8"],
    "steps cannot be 'many'": lambda shift, tmp: ["--steps", "many"],
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_ends_with_status_2_and_one_line(shift, tmp_path, capsys, message):
    with pytest.raises(SystemExit) as caught:
        main([*shift.flags(tmp_path / "run"), *map(str, MISTAKES[message](shift, tmp_path))])
    (line,) = capsys.readouterr().err.splitlines()
    assert caught.value.code == 2 and re.search(message, line)


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine without CUDA")
def test_cuda_is_an_error_where_there_is_none(shift, tmp_path):
    with pytest.raises(InputError, match="--device cpu"):
        shift.train(tmp_path, device="cuda")


def test_a_program_fits_the_loaded_data_again_with_other_labels(shift, tmp_path, capsys):
    plan = plan_training(shift.settings(tmp_path, steps=30))
    start = State(plan.model, load(plan), plan.settings, plan.steps, plan.fabric)
    first = rounds.fit(start).targets[0]
    labels = np.zeros(120, np.int64)
    labels[first.evidence.target.rows] = first.evidence.target.outputs.logits.argmax(1)
    second, again = rounds.fit(with_labels(start, labels)).targets[0], rounds.fit(start).targets[0]
    assert (first.summary.verdict, second.summary.verdict) == (
        "uncertain",
        "good",
    ) and again.summary == first.summary
    assert tuple(capsys.readouterr()) == ("", "") and not list(tmp_path.iterdir())


def test_a_callback_hears_the_progress_and_cancels(shift, tmp_path):
    class Impatient(Callback):
        def __init__(self):
            self.requests = []

        def progress(self, items, description, total, done):
            for item in items:
                self.requests += [signal.SIGINT] * (description == "Training" and item == 2)
                yield item

        def stop_requests(self):
            return contextlib.nullcontext(self.requests)

    with reporting_to(Impatient()), pytest.raises(Stopped):
        stages.run(Job(shift.settings(tmp_path, steps=9)))
    assert read_tensors(tmp_path / "checkpoint.safetensors")[1]["step"] == 3


def test_a_network_too_large_to_export_is_named_before_training(shift, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("adapt.pipeline.plan.LARGEST_EXPORT", 1000)
    with reporting_to(Terminal()):
        plan_training(shift.settings(tmp_path))
    assert "cannot be exported" in capsys.readouterr().err


def test_a_run_in_bfloat16_is_assessed_and_reported_in_float32(shift, tmp_path):
    shift.train(tmp_path / "run", steps=1, precision="bf16")
    calibration = load_run(tmp_path / "run").calibrations["washed"]
    assert not any(each.dtype == torch.bfloat16 for each in calibration.tensors().values())
