"""--no-freeze on a transformer."""

import signal

import numpy as np
import onnx
import pytest
import torch

from adapt.config.recipes import RECIPES
from adapt.evaluation.evidence import Measurement
from adapt.evaluation.near_copies import class_spread
from adapt.hardware import launch
from adapt.pipeline import backbone
from adapt.pipeline.plan_training import plan_training
from adapt.retarget import retarget
from adapt.runs.files import read_tensors
from adapt.runs.run import load_run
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


@pytest.mark.parametrize(("given", "sizes"), [(None, (64, 16)), (8, (8, 4))])
def test_a_card_gets_larger_batches_unless_the_user_chose(given, sizes, shift, tuning, tmp_path, monkeypatch):
    monkeypatch.setattr("adapt.pipeline.plan_training.choose_device", lambda _: torch.device("cuda"))
    monkeypatch.setattr("adapt.pipeline.plan_training.fastest_precision", lambda _: "bf16")
    monkeypatch.setattr("adapt.pipeline.plan_training.launch", lambda *_: launch(torch.device("cpu"), "fp32"))
    settings = plan_training(shift.settings(tmp_path, batch_size=given, **tuning)).settings
    assert (settings.batch_size, settings.target_batch_size) == sizes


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
        tmp_path / "tuned", steps=80, kept_patches=1, augmentation="paper", **common, **tuning
    )
    assert tuned["eval_accuracy"] > 0.9 and tuned["steps"] == 80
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
    assert retarget(tmp_path / "tuned", target, tmp_path / "again", steps=2, eval=test)["eval_accuracy"] > 0.9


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


def test_the_labels_that_measure_never_reach_the_adapters(shift, tuning, tmp_path, monkeypatch):
    target, taught, run = (
        write_domain(tmp_path / "target", 20, seed=7, low=170, high=200),
        [],
        backbone.Loop.run,
    )

    def watched(loop):
        taught.append((loop.state.settings.recipe, len(loop.state.data.targets[0].answered)))
        return run(loop)

    monkeypatch.setattr(backbone.Loop, "run", watched)
    measured = shift.train(tmp_path / "run", target=target, labels=target, **tuning)["labelled_sample"][
        "images"
    ]
    assert taught[:2] == [("frozen", 60 - measured), ("adapters", 60 - measured)] and 20 <= measured <= 40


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
