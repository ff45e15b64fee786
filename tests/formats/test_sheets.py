"""Sheets that people have filled in keep their meaning. The files here are never rewritten."""

from pathlib import Path

from adapt import Settings
from adapt.data.collection import collect
from adapt.data.domains import NONE_OF_THESE
from adapt.data.rows import RowCache
from adapt.datasets import scan_images
from adapt.images import PixelSpec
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


def test_the_order_that_makes_their_answers_a_random_sample_stays():
    assert stable_order(list("abcdefaa"), seed=0).tolist() == [2, 7, 4, 0, 5, 6, 1, 3]
