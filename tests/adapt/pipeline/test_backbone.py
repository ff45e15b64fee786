"""--no-freeze on a transformer."""

import signal

import numpy as np
import onnx
import pytest
import torch

from adapt.config.recipes import RECIPES
from adapt.evaluation.evidence import Measurement
from adapt.evaluation.near_copies import class_spread
from adapt.evaluation.verdict import OF_THE_PROCEDURE
from adapt.hardware import launch
from adapt.pipeline import backbone, rounds
from adapt.pipeline.plan_training import plan_training
from adapt.retarget import retarget
from adapt.runs.files import read_tensors
from adapt.runs.run import load_run
from adapt.training.loop import Loop
from adapt.training.step import Learner
from export.onnx import export_onnx
from tests import ranks
from tests.shift import CLASSES, write_domain


@pytest.fixture(autouse=True)
def short_heads(monkeypatch):
    monkeypatch.setattr("adapt.pipeline.train.budget", lambda *_: 20)
    monkeypatch.setitem(RECIPES["frozen"], "head_learning_rate", 0.03)


@pytest.fixture
def tuning(tiny_transformer):
    return {"backbone": tiny_transformer, "freeze": False, "learning_rate": 0.01}


@pytest.fixture
def on_a_card(monkeypatch):
    """As far as planning can tell."""
    monkeypatch.setattr("adapt.pipeline.plan_training.choose_device", lambda _: torch.device("cuda"))
    monkeypatch.setattr("adapt.pipeline.plan_training.fastest_precision", lambda _: "bf16")
    monkeypatch.setattr("adapt.pipeline.plan_training.launch", lambda *_: launch(torch.device("cpu"), "fp32"))


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ({"batch_size": None}, ("adapters", 48, 32)),
        ({"batch_size": 8}, ("adapters", 8, RECIPES["adapters"]["target_batch_size"])),
        ({"freeze": True}, ("frozen", 12, None)),
    ],
)
def test_a_card_trains_adapters_in_large_batches_unless_told_otherwise(
    given, expected, shift, tiny_transformer, tmp_path, on_a_card
):
    settings = plan_training(shift.settings(tmp_path, backbone=tiny_transformer, **given)).settings
    assert (settings.recipe, settings.batch_size, settings.target_batch_size) == expected


def test_a_frozen_run_stays_frozen_when_it_resumes_on_a_card(shift, tiny_transformer, tmp_path, request):
    shift.train(tmp_path, backbone=tiny_transformer)
    request.getfixturevalue("on_a_card")
    assert plan_training(shift.settings(tmp_path, backbone=tiny_transformer), resume=True).settings.freeze


def test_a_run_resumes_with_the_batch_that_it_began_with(shift, tuning, tmp_path):
    shift.train(tmp_path, steps=1, batch_size=64, **tuning)
    assert (
        plan_training(shift.settings(tmp_path, batch_size=None, **tuning), resume=True).settings.batch_size
        == 64
    )


def test_adapters_learn_and_leave_an_ordinary_frozen_model(shift, tuning, tmp_path, capsys):
    target, test = (
        write_domain(tmp_path / str(seed), 20, seed, low=20, high=230, grain=0.17) for seed in (5, 6)
    )
    common = {"target": target, "eval": test, "target_classes": CLASSES}
    shift.train(tmp_path / "frozen", backbone=tuning["backbone"], steps=20, **common)
    offer = capsys.readouterr().out.splitlines()[-1]
    assert offer.startswith("Better    To train the backbone too, in 1 min: ") and "--minutes 1" in offer
    tuned = shift.train(
        tmp_path / "tuned", steps=120, kept_patches=1, augmentation="paper", **common, **tuning
    )
    assert tuned["eval_accuracy"] > 0.9 and tuned["steps"] == 120
    # The backbone itself has learnt, since its features set the source's classes further apart.
    samples = [load_run(tmp_path / name).source_sample() for name in ("frozen", "tuned")]
    before, after = (class_spread(each.features.numpy(), each.labels.numpy()) for each in samples)
    assert after < before - 0.05
    assert "mirror on, recolour on" in capsys.readouterr().out

    graphs = []
    for name in ("frozen", "tuned"):
        export_onnx(tmp_path / name, tmp_path / f"{name}.onnx")
        graphs.append(onnx.load(tmp_path / f"{name}.onnx").graph)
    assert [node.op_type for node in graphs[0].node] == [node.op_type for node in graphs[1].node]
    kept = read_tensors(tmp_path / "tuned" / "checkpoint.safetensors")[0]
    assert all(".adapters." in name for name in kept if "backbone" in name) and any(
        "backbone" in name for name in kept
    )


@pytest.mark.parametrize(("kept_images", "freeze"), [(2000, False), (0, False), (2000, True)])
def test_retargeting_trains_the_backbone_again(kept_images, freeze, shift, tuning, tmp_path, capsys):
    shift.train(tmp_path / "first", steps=20, kept_images=kept_images, mirror=False, **tuning)
    target = write_domain(tmp_path / "target", 20, seed=5, low=20, high=230, grain=0.17)
    summary = retarget(
        tmp_path / "first", target, tmp_path / "again", steps=3, freeze=freeze, eval=shift.test
    )
    before, after = (load_run(tmp_path / name).model.encoder.state_dict() for name in ("first", "again"))
    assert all(torch.equal(before[name], after[name]) for name in before) == freeze
    assert ("beside the kept source images" in capsys.readouterr().out) == bool(kept_images and not freeze)
    assert (freeze or summary["steps"] == 3) and not load_run(tmp_path / "again").record.settings["mirror"]


def test_the_mean_teacher_sees_every_patch_and_is_what_ships(shift, tuning, tmp_path, monkeypatch):
    tokens, teachers, run = set(), [], Loop.run

    def watched(loop):
        if loop.state.settings.recipe != "adapters":
            return run(loop)
        teachers.append(loop.learner.teacher.model)
        block = loop.learner.network.body.backbone._frozen.backbone.model.layernorm
        with block.register_forward_pre_hook(
            lambda _, x: tokens.add((torch.is_grad_enabled(), x[0].shape[1]))
        ):
            return run(loop)

    monkeypatch.setattr(Loop, "run", watched)
    shift.train(tmp_path, kept_patches=0.5, **tuning)
    assert tokens == {(True, 1 + 8), (False, 1 + 16)}
    torch.testing.assert_close(
        load_run(tmp_path).model.encoder.state_dict(), teachers[0].merged().encoder.state_dict()
    )


def test_a_stopped_run_resumes_to_the_same_weights(shift, tuning, tmp_path, monkeypatch, capsys):
    own, step = (
        tuning | {"steps": 6, "refresh_steps": 2, "mirror": False, "target_classes": ["down", "block"]},
        Learner.step,
    )

    def stopping(learner, batch, index):
        if learner.optimizer.settings.recipe == "adapters" and index == 2:
            signal.raise_signal(signal.SIGTERM)
        return step(learner, batch, index)

    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(Learner, "step", stopping)
        shift.train(tmp_path / "stopped", **own)
    shift.train(tmp_path / "stopped", resume=True, **own)
    printed = capsys.readouterr().out
    assert (
        "Resuming after step 3" in printed and "Augment   recolour on, rotate" in printed
    )  # the user chose the mirroring
    shift.train(tmp_path / "unbroken", **own)
    torch.testing.assert_close(
        *(load_run(tmp_path / name).model.state_dict() for name in ("stopped", "unbroken")), atol=0, rtol=0
    )


@pytest.mark.parametrize("recipe", ["adapters", "small"])
def test_the_labels_that_measure_teach_only_after_that(recipe, shift, tuning, tmp_path, monkeypatch):
    target = write_domain(tmp_path / "target", 20, seed=7, low=170, high=200, grain=0.17)
    events, run, measure = [], Loop.run, rounds.measure

    def watched(loop):
        if loop.state.settings.recipe == recipe:
            events.append((loop.state.steps, (loop.state.data.targets[0].training_labels >= 0).sum()))
        return run(loop)

    monkeypatch.setattr(Loop, "run", watched)
    monkeypatch.setattr(rounds, "measure", lambda *states: events.append("measured") or measure(*states))
    monkeypatch.setattr(backbone, "_better_of", lambda tuned, _: (False, tuned))
    own = {"target": target, "labels": target, "steps": 10, "score_unadapted": False}
    summary = shift.train(tmp_path / "run", **own, **tuning if recipe == "adapters" else {})
    measured = summary["labelled_sample"]["images"]
    assert events == [(6, 60 - measured), "measured", (4, 60)] and 20 <= measured <= 40
    assert summary["steps"] == 10 and OF_THE_PROCEDURE in summary["reasons"]


def test_a_run_that_stops_in_its_last_round_resumes_to_the_same_weights(shift, tmp_path, monkeypatch):
    target = write_domain(tmp_path / "target", 20, seed=7, low=170, high=200, grain=0.17)
    own, step, done = (
        {"target": target, "labels": target, "steps": 10, "score_unadapted": False},
        Learner.step,
        [],
    )

    def stopping(learner, batch, index):
        done.append(index)
        if len(done) == 8:
            signal.raise_signal(signal.SIGTERM)
        return step(learner, batch, index)

    monkeypatch.setattr(Learner, "step", stopping)
    with pytest.raises(SystemExit):
        shift.train(tmp_path / "stopped", **own)
    resumed = shift.train(tmp_path / "stopped", resume=True, **own)
    assert done == [*range(6), *range(4)]
    assert resumed["measured_accuracy"] == shift.train(tmp_path / "unbroken", **own)["measured_accuracy"]
    torch.testing.assert_close(
        *(load_run(tmp_path / name).model.state_dict() for name in ("stopped", "unbroken")), atol=0, rtol=0
    )


@pytest.mark.parametrize(
    ("only_frozen", "only_tuned", "kept", "accuracy"),
    [(6, 0, "frozen", 1), (2, 1, "tuned", 0.85), (0, 3, "tuned", 1)],
)
def test_the_frozen_model_stays_where_labels_clearly_favour_it(only_frozen, only_tuned, kept, accuracy):
    """In the close case, each disputed image is scored by the model that the others favour: a miss."""
    hits = {"tuned": np.arange(20) >= only_frozen, "frozen": np.arange(20) < 20 - only_tuned}
    rows = np.arange(20)
    keeps_frozen, (own,) = backbone._better_of(
        *([Measurement(rows, each, rows, rows, 0)] for each in hits.values())
    )
    assert (keeps_frozen, own.hits.mean()) == (kept == "frozen", accuracy)


def test_two_machines_train_one_set_of_adapters(shift, tuning, tmp_path):
    statuses, errors = ranks.on_two_machines(
        ranks.train, tmp_path, [shift.settings(tmp_path / "run", **tuning)] * 2
    )
    assert statuses == [0, 0] and load_run(tmp_path / "run").record.processes == 2, errors
