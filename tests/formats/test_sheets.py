"""Sheets that people have filled in keep their meaning. The files here are never rewritten."""

from pathlib import Path

from adapt import Settings
from adapt.data.collection import collect
from adapt.data.domains import NONE_OF_THESE, UNLABELLED, Domain
from adapt.data.rows import RowCache
from adapt.images import PixelSpec
from adapt.images.datasets import scan_images
from adapt.images.datasets.label_sets import LabelSets, truth_of
from adapt.labelling.amendments import corrected_sources, named_on, sheets_among
from adapt.labelling.matching import Labelling, stable_order
from tests.shift import CLASSES

SHEETS = Path(__file__).parent / "sheets-1"


def test_old_sheets_find_their_renamed_images():
    spec, cache = PixelSpec(16, 1), RowCache()
    images = collect(SHEETS / "target", scan_images(SHEETS / "target"), spec, cache)
    sheets = [str(SHEETS / name) for name in ("check.csv", "labels.csv")]
    (target,) = Labelling([images], CLASSES, spec, cache, print).targets(
        Settings(source="s", target="t", out="o", labels=sheets)
    )
    assert target.labels.tolist() == [0, 1, NONE_OF_THESE]


def test_the_apps_sheet_keeps_its_new_class_its_grid_and_its_skip():
    spec, cache, sheet = PixelSpec(16, 1), RowCache(), str(SHEETS.with_name("sheets-2") / "labels-app.csv")
    images = collect(SHEETS / "target", scan_images(SHEETS / "target"), spec, cache)
    classes = CLASSES + named_on(sheets_among([sheet]))
    (target,) = Labelling([images], classes, spec, cache, print).targets(
        Settings(source="s", target="t", out="o", labels=sheet)
    )
    domain = target.into(Domain.split("t", 1, images), seed=0)
    assert (classes[3:], domain.labels.tolist()) == (["dots"], [3, 1, UNLABELLED])
    assert (domain.picked.tolist(), domain.skipped.tolist()) == ([1], [2])


def test_a_sheet_keeps_its_sets():
    spec, cache, sheet = PixelSpec(16, 1), RowCache(), str(SHEETS.with_name("sheets-4") / "labels.csv")
    images, classes = (
        collect(SHEETS / "target", scan_images(SHEETS / "target"), spec, cache),
        LabelSets(CLASSES),
    )
    (target,) = Labelling([images], classes, spec, cache, print).targets(
        Settings(source="s", target="t", out="o", labels=sheet)
    )
    assert truth_of(classes, target.labels).tolist() == [[1, 0, 1], [0, 0, 0], [0, 1, 0]]


def test_a_corrected_sheet_of_suspects_changes_the_source():
    sheets = sheets_among([str(SHEETS.with_name("sheets-2") / "suspect_labels.csv")])
    paths = {"/data/source": ["/data/source/across/0.png", "/data/source/down/1.png"]}
    assert corrected_sources(sheets, paths, {"/data/source": [0, 2]}, CLASSES)[1] == {"/data/source": [2, 2]}


def test_the_order_that_makes_their_answers_a_random_sample_stays():
    assert stable_order(list("abcdefaa"), seed=0).tolist() == [2, 7, 4, 0, 5, 6, 1, 3]
