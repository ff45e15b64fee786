import csv
import json
import shlex
import shutil
import sys
from dataclasses import replace

import pytest

import adapt.retarget
import adapt.train
from adapt import InputError
from adapt.evaluate import evaluate
from adapt.retarget import retarget
from adapt.runs.folder import RunFolder


def rows_of(sheet):
    with open(sheet, encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def paths_of(sheet):
    return [row["path"] for row in rows_of(sheet)]


def fill_in(sheet, labels, to=None):
    rows = rows_of(sheet)
    for row, label in zip(rows, labels, strict=False):
        row["label"] = label
    with open(to or sheet, "w", newline="") as file:
        csv.writer(file).writerows([rows[0], *(row.values() for row in rows)])
    return to or sheet


@pytest.fixture(scope="module")
def second_round(shift, grainy, tmp_path_factory):
    """The run again in its own folder, with 12 answers in its check.csv and further images of one class."""
    root = tmp_path_factory.mktemp("second")
    run = shutil.copytree(grainy, root / "run")
    shutil.copytree(shift.test / "down", root / "more" / "down")
    before = fill_in(run / "check.csv", ["yes"] * 11 + ["None of these"]).read_bytes()
    labels = [run / "check.csv", root / "more"]
    return (
        run,
        labels,
        before,
        shift.train(run, overwrite=True, target=grainy.parent / "target", labels=labels, eval=shift.test),
    )


def test_a_filled_in_sheet_outlives_overwrite_and_the_sample_goes_on_after_it(second_round):
    run, _, before, _ = second_round
    assert (run / "check.csv").read_bytes() == before
    first, second = paths_of(run / "check.csv"), paths_of(run / "check-2.csv")
    # The further images change which few of these simple strokes count as near copies.
    assert [each for each in second if each in first] == [each for each in first[12:] if each in second]
    assert len(set(first) & set(second)) > 70
    chosen = paths_of(run / "to_label.csv")
    assert len(set(chosen)) == len(chosen) >= 50 and not set(chosen) & set(first[:12] + second[:30])


def test_no_image_scores_a_run_that_was_given_its_label(second_round, shift, capsys):
    run, _, _, summary = second_round
    assert summary["eval_per_class"].keys() == {"across", "block"}
    assert any("15 of the 45 images" in warning for warning in summary["warnings"])
    assert evaluate(run, shift.test)["images"] == 30 and "15 of the 45 images" in capsys.readouterr().err
    with pytest.raises(InputError, match="label of every image"):
        evaluate(run, run / "check.csv")


def test_none_of_these_counts_as_an_error_in_an_evaluation(second_round, grainy):
    result = evaluate(grainy, second_round[0] / "check.csv")
    assert result["missing_classes"] == {"None of these": 1} and result["accuracy"] == 11 / 12


def test_a_run_resumes_with_its_own_labels_alone(second_round, shift, grainy, tmp_path):
    shift = replace(shift, target=grainy.parent / "target")
    run, labels, _, summary = second_round
    moved = [shutil.copytree(labels[1], tmp_path / "moved"), shutil.copy(labels[0], tmp_path)]
    assert shift.train(run, resume=True, labels=moved) == summary
    for others in (
        [],
        labels[:1],
        [labels[1], fill_in(labels[0], ["None of these"], tmp_path / "other.csv")],
    ):
        with pytest.raises(InputError, match="labels from --labels have changed"):
            shift.train(run, resume=True, labels=others)


def test_a_retargeted_run_remembers_its_own_labels_and_those_before(second_round, shift, tmp_path):
    shutil.copytree(shift.test / "block", tmp_path / "more" / "block")
    summary = retarget(
        second_round[0], shift.target, tmp_path / "new", labels=tmp_path / "more", eval=shift.test
    )
    assert summary["eval_per_class"].keys() == {"across"}
    assert json.loads((tmp_path / "new/run.json").read_text())["settings"]["labels"] == [
        str(tmp_path / "more")
    ]


def test_a_method_without_pseudo_labels_refuses_labels(shift, tmp_path):
    with pytest.raises(InputError, match="'labels' does not apply"):
        shift.train(tmp_path, method="adabn", labels=shift.test)


def next_arguments(capsys, module):
    label, *command = shlex.split(capsys.readouterr().out.splitlines()[-1])
    assert [label, shutil.which(command[0]), *command[1:3]] == ["Next", sys.executable, "-m", module]
    return command[3:]


def test_the_printed_command_runs_the_next_round_and_the_one_after(shift, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shift.train("-it's a run", seed=3, mirror=True, steps=2, choose_model=False)
    second = next_arguments(capsys, "adapt.train")
    with pytest.raises(SystemExit):
        adapt.train.main(second)
    assert "has no labels yet" in capsys.readouterr().err
    fill_in(tmp_path / "-it's a run/check.csv", ["yes"] * 5)
    adapt.train.main(second)
    fill_in(tmp_path / "-it's a run-round2/to_label.csv", ["yes"] * 3)
    adapt.train.main(next_arguments(capsys, "adapt.train"))
    first, third = (
        json.loads((tmp_path / f"-it's a run{end}/run.json").read_text()) for end in ("", "-round3")
    )
    changed = {name for name, value in third["settings"].items() if first["settings"][name] != value}
    assert changed == {"out", "labels"} and len(third["labelled"]) == 2 * 8  # of each file, and of its pixels


def test_retargeting_prints_its_next_round_too_and_shows_the_sources_examples(
    shift, trained, tmp_path, capsys
):
    retarget(trained, f"new={shift.target}", tmp_path / "new", steps=1)
    fill_in(tmp_path / "new/to_label.csv", ["yes"] * 3, to=tmp_path / "new/labels.csv")
    adapt.retarget.main(next_arguments(capsys, "adapt.retarget"))
    record = json.loads((tmp_path / "new-round2/run.json").read_text())
    assert (record["settings"]["steps"], record["blueprint"]["targets"], len(record["labelled"])) == (
        1,
        ["new"],
        6,
    )
    example = json.loads((trained / "examples.json").read_text())["down"][0]
    assert example in (tmp_path / "new-round2/label.html").read_text()


def test_a_small_target_is_asked_for_whole_and_then_for_nothing(shift, trained, tmp_path):
    retarget(trained, shift.test, tmp_path / "run")
    assert sorted(paths_of(tmp_path / "run/to_label.csv")) == sorted(paths_of(tmp_path / "run/check.csv"))
    assert not set(paths_of(tmp_path / "run/to_label.csv")[:23]) & set(
        paths_of(tmp_path / "run/check.csv")[:22]
    )
    retarget(trained, shift.test, tmp_path / "run", labels=shift.test, overwrite=True)
    assert paths_of(tmp_path / "run/to_label.csv") == paths_of(tmp_path / "run/check.csv") == []
    assert RunFolder(tmp_path / "run").sheet("check").name == "check.csv"
