"""--minutes, on machines of a stated speed and with a clock that only the steps move."""

import signal
from importlib import import_module
from types import SimpleNamespace

import pytest
import torch

from adapt import InputError
from adapt.config import Settings
from adapt.config.recipes import DEFAULT_BACKBONE, QUICK_BACKBONE
from adapt.pipeline.folders import Folders
from adapt.pipeline.minutes import OPTIONS, Machine, best_in_time
from adapt.runs.run import load_run
from adapt.training.step import Learner

ONE_CORE = Machine(100e9, 0.55)


@pytest.fixture(autouse=True)
def one_core(monkeypatch):
    monkeypatch.setattr(Machine, "timed", lambda _: ONE_CORE)


@pytest.fixture
def clock(monkeypatch):
    """A step on pixels takes a second, and nothing else takes any time."""
    now, step = [1000.0], Learner.step
    fake = SimpleNamespace(time=lambda: now[0], monotonic=lambda: now[0])
    for module in ("train", "pipeline.plan", "pipeline.rounds", "training.loop"):
        monkeypatch.setattr(import_module(f"adapt.{module}"), "time", fake)

    def timed(learner, batch, index):
        now[0] += batch.sources[0].inputs.ndim == 4
        return step(learner, batch, index)

    monkeypatch.setattr(Learner, "step", timed)
    monkeypatch.setattr("adapt.pipeline.train.budget", lambda *_: 5)
    return now


def chosen(minutes, images=800, freeze=None):
    paths = {side: [""] * images for side in "st"}
    folders = Folders({"s": "s"}, {"t": "t"}, ["a", "b"], paths, {}, None, [], [])
    given = Settings(source="s", target="t", out="run", minutes=minutes)
    return best_in_time(OPTIONS, given, freeze, folders, torch.device("cpu"))


@pytest.mark.parametrize(
    ("minutes", "freeze", "expected"),
    [
        (1, None, (QUICK_BACKBONE, None, True)),
        (3, None, (QUICK_BACKBONE, None, False)),
        (15, None, (QUICK_BACKBONE, DEFAULT_BACKBONE, False)),
        (60, None, (DEFAULT_BACKBONE, None, False)),
        (15, True, (DEFAULT_BACKBONE, None, True)),
        (1, False, (QUICK_BACKBONE, None, False)),
    ],
)
def test_more_time_buys_a_better_model(minutes, freeze, expected):
    settings = chosen(minutes, freeze=freeze)
    assert (settings["backbone"], settings.get("second_backbone"), settings["freeze"]) == expected


def test_large_folders_are_sampled_to_fit():
    assert "most_images" not in chosen(15)
    assert 1000 <= chosen(15, images=100_000)["most_images"] < 4000
    assert chosen(0.75, images=100_000)["most_images"] < 1000


@pytest.mark.parametrize("kind", ["adapters", "small"])
def test_the_clock_decides_the_steps(kind, shift, tiny_transformer, tmp_path, clock, capsys):
    own = {"backbone": tiny_transformer} if kind == "adapters" else {}
    summary = shift.train(tmp_path, steps=None, minutes=0.75, **own)
    assert 27 <= summary["steps"] == clock[0] - 1000 <= 45
    assert load_run(tmp_path).record.settings["recipe"] == kind
    assert "0.75 min for the whole run" in capsys.readouterr().out


def test_too_little_time_to_train_ends_with_the_minutes_that_would(shift, tiny_transformer, tmp_path, capsys):
    shift.train(tmp_path, steps=None, minutes=0.1, backbone=tiny_transformer)
    assert load_run(tmp_path).record.settings["recipe"] == "frozen"
    offer = capsys.readouterr().out.splitlines()[-1]
    assert offer.startswith("Better ") and "--minutes 1" in offer and "--minutes 0.1" not in offer


def test_a_stopped_run_finishes_the_steps_that_it_had_planned(shift, tmp_path, clock, monkeypatch):
    step = Learner.step

    def stopping(learner, batch, index):
        if index == 12:
            signal.raise_signal(signal.SIGTERM)
        return step(learner, batch, index)

    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(Learner, "step", stopping)
        shift.train(tmp_path, steps=None, minutes=0.5)
    assert 18 <= shift.train(tmp_path, steps=None, resume=True)["steps"] == clock[0] - 1000 <= 30


def test_minutes_and_steps_exclude_each_other(shift, tmp_path):
    with pytest.raises(InputError, match="leave out steps and epochs, or minutes"):
        shift.train(tmp_path, minutes=1)
