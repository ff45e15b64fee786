import csv

import pytest

from adapt import InputError
from adapt.pipeline.folders import scan_folders
from adapt.pipeline.load import load
from adapt.pipeline.plan_training import plan_training
from tests.shift import CLASSES

SUSPECTS = ("path", "label", "predicted", "given", "side")
PAGE = ("path", "predicted", "label", "time", "new_class")


def sheet(path, header, *rows):
    with open(path, "w", newline="") as file:
        csv.writer(file).writerows([header, *rows])
    return path


@pytest.mark.parametrize("given", ["suspect_labels.csv", ""])
def test_a_corrected_sheet_relabels_the_source_alone_or_in_its_run(shift, tmp_path, given):
    first, second, third, fourth = map(str, sorted((shift.source / "down").iterdir())[:4])
    labels = {first: "across", second: "yes", third: "None of these", fourth: "down"}
    rows = ((path, label, "block", "down", "source") for path, label in labels.items())
    sheet(tmp_path / "suspect_labels.csv", SUSPECTS, *rows)
    (tmp_path / "run.json").touch()
    data = load(plan_training(shift.settings(tmp_path / "out", labels=tmp_path / given)))
    found = dict(zip(data.sources[0].images.paths, data.sources[0].labels, strict=True))
    assert [found.get(path) for path in labels] == [0, 1, None, 2] and len(found) == 119
    assert len(data.targets[0].images) == 120 and not data.targets[0].has_labels


def test_a_correction_of_a_lost_source_image_is_refused(shift, tmp_path):
    path = sheet(tmp_path / "s.csv", SUSPECTS, ("/gone/x.png", "block", "block", "down", "source"))
    with pytest.raises(InputError, match=r"line 2 .* no image of the source"):
        scan_folders(shift.settings(tmp_path / "out", labels=path))


def test_a_class_is_added_when_it_is_asked_for_and_not_by_a_slip(shift, tmp_path):
    path = sheet(tmp_path / "l.csv", ("path", "label"), (shift.target / "003.png", "arc"))
    with pytest.raises(InputError, match="names no class"):
        load(plan_training(shift.settings(tmp_path / "out", labels=path)))
    plan = plan_training(
        shift.settings(tmp_path / "out", labels=path, new_classes=["Arc", "DOWN"], target_classes="down")
    )
    assert plan.model.config.classes == [*CLASSES, "Arc"] and plan.settings.target_classes == ["down", "Arc"]
    assert load(plan).targets[0].labels[3] == 3
    with pytest.raises(InputError, match="no target image is labelled as the new class 'bow'"):
        load(plan_training(shift.settings(tmp_path / "out", labels=path, new_classes=["arc", "bow"])))


def test_the_page_asks_for_the_classes_that_its_newest_answers_name(shift, tmp_path):
    first = sheet(tmp_path / "a.csv", PAGE, ("003.png", "down", "acr", "2026-01-01T10:00:00Z", "yes"))
    second = sheet(tmp_path / "b.csv", PAGE, ("003.png", "down", "arc", "2026-01-01T10:01:00Z", "yes"))
    plan = plan_training(shift.settings(tmp_path / "out", labels=[second, first]))
    assert plan.folders.new_classes == ["arc"] and load(plan).targets[0].labels[3] == 3


@pytest.mark.parametrize("name", ["", "yes", "NA", "none of these", "[a]", "a\nb", "a" * 101])
def test_a_name_that_no_sheet_could_hold_is_refused(shift, tmp_path, name):
    with pytest.raises(InputError, match="name"):
        scan_folders(shift.settings(tmp_path / "out", new_classes=[name]))
