import shutil
import time

import pytest

from adapt import InputError
from adapt.runs.run import load_run
from benchmarks.two_processes import train_on_two
from tests import ranks


def test_two_processes_end_with_one_model_and_one_run_folder(shift, tmp_path):
    settings = shift.settings(tmp_path, steps=30, refresh_steps=10, batch_size=8, eval=shift.test)
    summary, identical = train_on_two(settings)
    assert identical and summary["eval_accuracy"] > 0.9
    assert load_run(tmp_path).record.processes == 2


@pytest.mark.parametrize(
    ("failing", "error", "status"), [(0, InputError("it broke"), 2), (1, ZeroDivisionError("it broke"), 1)]
)
def test_an_error_on_either_rank_ends_both_with_one_message(shift, tmp_path, failing, error, status):
    settings = [shift.settings(tmp_path / "run")] * 2
    statuses, errors = ranks.on_two_machines(ranks.train, tmp_path, settings, failing, error)
    assert statuses == [status, status] and errors.count("it broke") == 1
    assert errors.count("Traceback") == (status == 1)
    assert time.time() - (tmp_path / "failed").stat().st_mtime < 30


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda folder: (folder / "across").rename(folder / "sideways"), "differ in the classes"),
        (lambda folder: next(folder.glob("*/*")).unlink(), "numbers of source images: [120] and [119]"),
        (lambda folder: _swap(folder / "across", folder / "down"), "differ in the images of 'crisp'"),
        (shutil.rmtree, "crisp"),
    ],
)
def test_machines_whose_folders_differ_end_with_one_message(shift, tmp_path, change, message):
    change(source := shutil.copytree(shift.source, tmp_path / "crisp"))
    settings = [shift.settings(tmp_path / "run", source=each) for each in (shift.source, source)]
    statuses, errors = ranks.on_two_machines(ranks.train, tmp_path, settings)
    (line,) = errors.splitlines()
    assert statuses == [2, 2] and line.startswith("error: ") and message in line


def _swap(first, second):
    aside = first.rename(first.with_name("aside"))
    second.rename(first)
    aside.rename(second)


def test_ranks_share_the_features_that_both_need(shift, tmp_path):
    folders = [shift.target, shift.test], [shift.target]  # of 120 and 45 images
    statuses, errors = ranks.on_two_machines(ranks.compute_features, tmp_path, folders)
    assert statuses == [0, 0] and "rank 0 computed 105" in errors and "rank 1 computed 60" in errors
