"""A folder that grows keeps its measurement, and rows deleted from a sheet do not pass for growth."""

import csv
import datetime
import shutil
from pathlib import Path

import numpy as np
import pytest

from adapt.data.domains import UNLABELLED, Cohort, Domain
from adapt.evaluation.evidence import sample_of
from tests.shift import write_domain

LOOK = {"low": 170, "high": 200, "grain": 0.17}


@pytest.fixture(scope="module")
def first(shift, tiny_transformer, tmp_path_factory):
    root = tmp_path_factory.mktemp("growing")
    settings = {
        "backbone": tiny_transformer,
        "steps": 40,
        "head_learning_rate": 0.1,
        "score_unadapted": False,
    }
    shift.train(root / "run", target=write_domain(root / "target", 50, seed=30, **LOOK), **settings)
    return root, settings


def answered(root, to, keep=lambda place: True):
    run = shutil.copytree(root / "run", to)
    with open(run / "check.csv", encoding="utf-8-sig") as file:
        header, *rows = csv.reader(file)
    rows = [
        (path, said, Path(path).parent.name) for place, (path, said, _) in enumerate(rows[:60]) if keep(place)
    ]
    with open(run / "check.csv", "w", newline="") as file:
        csv.writer(file).writerows([header, *rows])
    return run


def test_new_images_leave_the_measurement_and_give_it_a_date(first, shift, tmp_path):
    root, settings = first
    labels, target = (
        answered(root, tmp_path / "labels"),
        shutil.copytree(root / "target", tmp_path / "target"),
    )
    before = shift.train(tmp_path / "before", target=target, labels=labels, **settings)
    assert before["measured_images"] > 40 and "measured_date" not in before

    write_domain(target / "later", 25, seed=31, **LOOK)
    after = shift.train(tmp_path / "after", target=target, labels=labels, **settings)
    saved = datetime.date.fromtimestamp((labels / "check.csv").stat().st_mtime).isoformat()
    assert after["measured_images"] == pytest.approx(before["measured_images"], abs=5)
    assert after["measured_date"] == saved and saved in after["measured_on"]
    # New images can join scenes, which then count once, so the range may widen.
    low, high = after["measured_accuracy_range"]
    assert low < before["measured_accuracy"] < high < low + 0.5


def test_a_sheet_without_its_hard_rows_still_measures_nothing(first, shift, tmp_path):
    root, settings = first
    labels = answered(root, tmp_path / "labels", keep=lambda place: place % 2)
    assert "measured_accuracy" not in shift.train(
        tmp_path / "run", target=root / "target", labels=labels, **settings
    )


def test_a_sample_of_the_folder_as_it_is_wins_over_an_older_one_that_is_barely_larger():
    rows, earlier = np.arange(100), np.r_[:30, 60]
    labels = np.where(np.isin(rows, earlier), 0, UNLABELLED)
    domain = Domain(
        "target",
        1,
        None,
        None,
        labels,
        rows,
        rows[:0],
        rows,
        rows,
        cohorts=(Cohort(earlier, earlier, "2026-01-01"),),
    )
    assert (len(sample_of(domain).draws), sample_of(domain).date) == (30, None)
