import shutil
import time

import pytest
from safetensors.torch import load_file, save_file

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


def test_ranks_share_a_refresh_and_get_the_features_of_the_first(shift, tmp_path):
    statuses, errors = ranks.on_two_machines(
        ranks.refresh, tmp_path, shift.settings(tmp_path / "run", refresh_steps=2)
    )
    assert statuses == [0, 0], errors
    assert errors.count("a refresh took 48") == errors.count("rank 1 embedded 24") == 2


def test_ranks_share_the_features_that_both_need(shift, tmp_path):
    folders = [shift.target, shift.test], [shift.target]  # of 120 and 45 images
    statuses, errors = ranks.on_two_machines(ranks.compute_features, tmp_path, folders)
    assert statuses == [0, 0] and "rank 0 computed 105" in errors and "rank 1 computed 60" in errors


def test_ranks_whose_weights_differ_under_one_name_share_no_features(shift, tiny_transformer, tmp_path):
    other = shutil.copytree(tiny_transformer, tmp_path / "other")
    weights = {name: 2 * each for name, each in load_file(other / "model.safetensors").items()}
    save_file(weights, other / "model.safetensors", {"format": "pt"})
    settings = [
        shift.settings(tmp_path / "run", backbone=tiny_transformer, weights=each)
        for each in (tiny_transformer, other)
    ]
    statuses, errors = ranks.on_two_machines(ranks.train, tmp_path, settings)
    assert statuses == [2, 2] and "differ in the weights or preprocessing" in errors


def test_a_model_that_one_machine_lacks_stops_no_process(shift, trained, tiny_transformer, tmp_path):
    """Each rank works in its own folder. Only the first has the teacher and the second backbone."""
    shutil.copytree(trained, tmp_path / "0" / "teacher")
    shutil.copytree(tiny_transformer, tmp_path / "0" / "second")
    (tmp_path / "1").mkdir()
    settings = shift.settings("run", teacher="teacher", second_backbone="second")
    statuses, errors = ranks.on_two_machines(ranks.train_apart, tmp_path, settings, tmp_path)
    assert statuses == [0, 0], errors
    assert any(
        "without an auxiliary model" in each for each in load_run(tmp_path / "0" / "run").summary.warnings
    )
