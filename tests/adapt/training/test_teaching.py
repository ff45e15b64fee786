import contextlib
import json
import shutil
import signal

import pytest
import torch

from adapt import InputError
from adapt.retarget import retarget
from adapt.runs.run import load_run
from adapt.training import loop
from adapt.training.step import Learner
from tests.shift import CLASSES, write_domain


def test_the_student_takes_the_targets_names_from_its_teacher(shift, trained, tmp_path):
    """Its own source has two names swapped, so only the teacher can have told it."""
    source = shutil.copytree(shift.source, tmp_path / "swapped")
    for old, new in (("across", "aside"), ("down", "across"), ("aside", "down")):
        (source / old).rename(source / new)
    common = {"source": source, "eval": shift.test, "steps": 40, "target_weight": 5, "ramp": 0}
    assert shift.train(tmp_path / "alone", **common)["eval_accuracy"] < 0.5
    assert shift.train(tmp_path / "taught", teacher=trained, **common)["eval_accuracy"] > 0.9


def test_a_student_resumes_only_with_its_teacher_and_needs_none_later(shift, trained, tmp_path, monkeypatch):
    teacher, own = shutil.copytree(trained, tmp_path / "teacher"), {"steps": 6, "refresh_steps": 2}
    shift.train(tmp_path / "unbroken", teacher=teacher, **own)
    step = Learner.step
    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(Learner, "step", lambda *values: signal.raise_signal(signal.SIGTERM) or step(*values))
        shift.train(tmp_path / "run", teacher=teacher, **own)
    for other in (None, tmp_path / "unbroken"):
        with pytest.raises(InputError, match="began with the teacher"):
            shift.train(tmp_path / "run", resume=True, teacher=other, **own)
    shift.train(tmp_path / "run", resume=True, teacher=teacher.rename(tmp_path / "moved"), **own)
    runs = (load_run(tmp_path / name).predictor().state_dict() for name in ("run", "unbroken"))
    torch.testing.assert_close(*runs, atol=0, rtol=0)

    shutil.rmtree(tmp_path / "moved")
    retarget(tmp_path / "run", shift.test, tmp_path / "next")
    settings = json.loads((tmp_path / "next" / "run.json").read_text())["settings"]
    assert (settings["teacher"], settings["neighbour_weight"]) == (None, 0)


def test_a_small_student_is_left_to_its_own_pseudo_labels_halfway(shift, trained, tmp_path, monkeypatch):
    batches, tolerances = loop.batches, []

    def watched(state, interval, start):
        tolerances.append(state.pseudo_labels[0].estimate.tolerance)
        if (interval, start) in ((1, 0), (2, 0)):
            signal.raise_signal(signal.SIGTERM)
        return batches(state, interval, start)

    monkeypatch.setattr(loop, "batches", watched)
    for _ in range(3):
        with contextlib.suppress(SystemExit):
            shift.train(tmp_path, resume=True, teacher=trained, steps=8, refresh_steps=2)
    # A teacher's class prior is taken as it is, and the student's own only where it is clearly uneven.
    assert tolerances == [0, 0, 0, 0.1, 0.1, 0.1]


def test_what_a_teacher_cannot_teach_is_refused(shift, trained, tiny_transformer, tmp_path):
    others = shutil.copytree(shift.source, tmp_path / "others")
    (others / "block").rename(others / "square")
    for changes, message in [
        ({"source": others}, "differ in the classes 'block', 'square'"),
        ({"backbone": tiny_transformer}, "'teacher' does not apply to a frozen network"),
        ({"method": "dwt"}, "'teacher' does not apply to the method 'dwt'"),
        ({"refresh_steps": 0}, "'teacher' does not apply without pseudo-labels"),
        ({"neighbour_weight": 0}, "'teacher' does not apply where neighbour_weight"),
        ({"teacher": None, "taught_share": 0.5}, "'taught_share' does not apply without a teacher"),
        ({"teacher": shift.source}, "is no run folder"),
    ]:
        with pytest.raises(InputError, match=message):
            shift.train(tmp_path / "run", **{"teacher": trained} | changes)
    assert not (tmp_path / "run").exists()
    with pytest.raises(InputError, match="is the teacher itself"):
        shift.train(trained, teacher=trained, overwrite=True)


def test_the_teachers_labels_carry_over_and_never_score_the_student(shift, tmp_path):
    labels = tmp_path / "labels"
    for name in CLASSES:
        (labels / name).mkdir(parents=True)
        shutil.copy(next((shift.test / name).iterdir()), labels / name)
    shift.train(tmp_path / "teacher", labels=labels)
    shift.train(tmp_path / "student", teacher=tmp_path / "teacher")
    teacher, student = (load_run(tmp_path / name).record for name in ("teacher", "student"))
    assert student.fingerprints["labels"] == teacher.fingerprints["labels"]

    shutil.rmtree(labels)
    with pytest.raises(InputError, match="give them with --labels"):
        shift.train(tmp_path / "other", teacher=tmp_path / "teacher")
    more = write_domain(tmp_path / "more", 1, seed=9)
    summary = shift.train(tmp_path / "other", teacher=tmp_path / "teacher", labels=more, eval=shift.test)
    assert any("3 of the 45 images" in warning for warning in summary["warnings"])
