"""--backbone auto, with tiny models in the place of the published ones."""

import csv
import signal

import pytest
import torch

from adapt import InputError
from adapt.runs.run import load_run
from adapt.selection import candidates
from adapt.selection.ranking import Decision, Ranking
from adapt.selection.tournament import Tournament
from adapt.training.step import Learner
from tests import ranks

AUTO = {"backbone": "auto", "image_size": None, "steps": 10}


@pytest.fixture
def tiny(tiny_transformer, monkeypatch):
    monkeypatch.setattr(candidates, "CANDIDATES", ranks.tiny_candidates(tiny_transformer))


def rule(monkeypatch, winner, is_weak=False):
    monkeypatch.setattr(Ranking, "drops", lambda *_: False)
    monkeypatch.setattr(
        "adapt.selection.ranking._by_probes",
        lambda _, entry, __: Decision(entry.name == winner, "Why.", is_weak),
    )


def test_a_stopped_choice_resumes_and_leaves_one_ordinary_run(shift, tiny, tmp_path, monkeypatch, capsys):
    rule(monkeypatch, "small")
    out, step = tmp_path / "run", Learner.step

    def stopping(learner, *values):
        if learner.settings.out.name == "small":
            signal.raise_signal(signal.SIGTERM)
        return step(learner, *values)

    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(Learner, "step", stopping)
        shift.train(out, **AUTO)
    printed = capsys.readouterr().out
    assert printed.index("Expected  roughly") < printed.index("Training") and "--resume" in printed
    for attempt, message in [
        (lambda: load_run(out), "has not finished"),
        (lambda: shift.train(out, **AUTO), "already holds a run"),
        (lambda: shift.train(out, resume=True, backbone="digits"), "is choosing its network"),
        (lambda: shift.train(out, resume=True, seed=1, **AUTO), "seed was 0"),
    ]:
        with pytest.raises(InputError, match=message):
            attempt()
    teacher = out / "networks.partial" / "default"
    shift.train(tmp_path / "alone", backbone="digits", teacher=teacher, image_size=None, steps=10)

    choice = shift.train(out, resume=True, eval=shift.test, **AUTO)["choice"]
    assert [each["name"] for each in choice["candidates"]] == ["default", "quick", "small"]
    assert (choice["winner"], choice["settled"]) == ("small", True)
    runs = (load_run(tmp_path / name).model.state_dict() for name in ("run", "alone"))
    torch.testing.assert_close(*runs, atol=0, rtol=0)
    assert {path.name for path in out.iterdir()} == {path.name for path in (tmp_path / "alone").iterdir()}
    printed = capsys.readouterr().out
    assert (
        "--backbone auto" in printed.splitlines()[-1] and "networks.partial" not in printed.split("Chosen")[1]
    )
    for text in (printed, (out / "report.html").read_text()):
        assert all(word in text for word in ("Images/s", "MB", "Probes", "Why."))
    assert shift.train(out, resume=True, **AUTO)["choice"] == choice


def test_weak_evidence_keeps_the_frozen_model_and_asks_about_the_disputes(shift, tiny, tmp_path, monkeypatch):
    rule(monkeypatch, None, is_weak=True)
    monkeypatch.setattr(
        "adapt.evaluation.near_copies.WIDEST", 0
    )  # to a tiny backbone, most strokes are alike
    moved, move = [], Tournament._move_winner
    monkeypatch.setattr(Tournament, "_move_winner", lambda self: moved.append(move(self)) or moved[0])
    choice = shift.train(tmp_path, **AUTO, fast_features=True)["choice"]
    assert choice["winner"] == "default" and "A few labels would decide" in choice["reasons"][-1]
    with open(tmp_path / "to_label.csv", encoding="utf-8-sig") as file:
        first = next(csv.DictReader(file))["path"]
    page = (tmp_path / "label.html").read_text()
    assert first in moved[0].disputed and page.index(first) == page.index(str(shift.target) + "/")


@pytest.mark.parametrize(
    "change",
    [{"image_size": 32}, {"freeze": True}, {"recipe": "cnn"}, {"learning_rate": 1}, {"method": "dwt"}],
)
def test_what_belongs_to_one_network_is_refused(shift, tmp_path, change):
    with pytest.raises(InputError, match=f"{next(iter(change))}.*leave it out"):
        shift.train(tmp_path, **AUTO | change)


def test_a_run_of_one_network_does_not_resume_as_a_choice(shift, trained):
    with pytest.raises(InputError, match="began with one network"):
        shift.train(trained, resume=True, **AUTO)


def test_two_machines_make_one_choice(shift, tiny_transformer, tmp_path):
    settings = [shift.settings(tmp_path / str(rank), **AUTO) for rank in (0, 1)]
    statuses, errors = ranks.on_two_machines(ranks.choose, tmp_path, settings, tiny_transformer)
    assert statuses == [0, 0], errors
    assert len(load_run(tmp_path / "0").summary.choice["candidates"]) == 3
