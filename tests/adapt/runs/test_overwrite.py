"""The one rule for files, in a run folder."""

import csv
import shutil
import stat
from pathlib import Path

import pytest

from adapt import InputError
from adapt.compare import compare
from adapt.runs.folder import RunFolder
from adapt.runs.run import load_run
from adapt.sample_data import write_sample_data

FORMATS = Path(__file__).parents[2] / "formats"


@pytest.fixture
def run(trained, tmp_path):
    return shutil.copytree(trained, tmp_path / "run")


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


@pytest.mark.parametrize("has_ledger", [True, False], ids=["of this release", "of an earlier one"])
def test_overwrite_keeps_all_that_is_the_users(run, shift, has_ledger):
    if not has_ledger:
        shutil.rmtree(run / ".dwt-mec")
    with open(run / "suspect_labels.csv", encoding="utf-8-sig", newline="") as file:
        rows = [[*row, "a note"] for row in csv.reader(file)]
    with open(run / "suspect_labels.csv", "w", newline="") as file:
        csv.writer(file).writerows(rows)
    (run / "networks.partial").mkdir()
    for name in ("candidate-2.safetensors.bak", "networks.partial/notes.txt", "run.json.partial"):
        (run / name).write_text("mine")
    before = contents(run)
    assert shift.train(run, overwrite=True)["steps"] == 4 == load_run(run).summary.steps
    kept = ("suspect_labels.csv", "candidate-2.safetensors.bak", "run.json.partial")
    assert [contents(run)[name] for name in kept] == [before[name] for name in kept]
    assert (run / "networks.partial/notes.txt").exists() and (run / "suspect_labels-2.csv").exists()
    assert not (run / ".replacement").exists() and not (run / "check-2.csv").exists()
    assert not any(b".replacement" in content for content in contents(run).values())


def test_a_file_of_the_run_that_was_changed_is_refused_before_any_work(run, shift):
    with open(run / "report.html", "a") as file:
        file.write("<p>My remarks")
    before = contents(run)
    with pytest.raises(InputError, match=r"report\.html' is kept"):
        shift.train(run, overwrite=True)
    assert contents(run) == before


@pytest.mark.parametrize("stage", ["adapt.training.step.Learner.step", "adapt.runs.run.Run.save"])
def test_the_old_model_stays_until_the_new_one_is_whole(run, shift, monkeypatch, stage):
    def fail(*_):
        raise MemoryError

    before = contents(run)
    with monkeypatch.context() as patch, pytest.raises(InputError, match="memory ran out"):
        patch.setattr(stage, fail)
        shift.train(run, overwrite=True)
    assert contents(run) == before and load_run(run).summary.steps == 60
    assert shift.train(run, resume=True)["steps"] == 4 == load_run(run).summary.steps


def test_a_replacement_that_was_cut_short_is_finished_by_resume(run, shift, monkeypatch):
    def clear_and_die(folder):
        clear(folder)
        raise KeyboardInterrupt

    clear = RunFolder.clear
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(RunFolder, "clear", clear_and_die)
        shift.train(run, overwrite=True)
    assert shift.train(run, resume=True)["steps"] == 4 == load_run(run).summary.steps


def test_a_run_of_the_first_release_can_be_replaced(shift, tmp_path):
    run = shutil.copytree(FORMATS / "run-1-small", tmp_path / "run")
    shift.train(run, overwrite=True)
    assert load_run(run).classes == ["across", "block", "down"]


def test_whatever_holds_images_is_the_owners_alone(trained, shift, tmp_path):
    compare(trained, trained, shift.test, out=tmp_path / "page.html")
    names = ("samples.safetensors", "report.html", "label.html", "examples.json")
    paths = [tmp_path / "page.html", *(trained / name for name in names)]
    assert {stat.S_IMODE(path.stat().st_mode) for path in paths} == {0o600}


def test_a_comparison_replaces_only_its_own_untouched_page(run, shift, tmp_path):
    for _ in range(2):
        compare(run, run, shift.test, out=tmp_path / "page.html")
    with open(tmp_path / "page.html", "a") as file:
        file.write("<p>My remarks")
    for out in (tmp_path / "page.html", run / "report.html"):
        with pytest.raises(InputError, match="is kept"):
            compare(run, run, shift.test, out=out)


def test_the_sample_data_replaces_no_other_file(tmp_path):
    (tmp_path / "source" / "0").mkdir(parents=True)
    (tmp_path / "source" / "0" / "0000.png").write_text("mine")
    with pytest.raises(InputError, match="is kept"):
        write_sample_data(tmp_path)
