"""Answer a run's sheets from a data set's own labels, in place of a person."""

import csv
from collections.abc import Mapping
from itertools import islice
from pathlib import Path

ANSWERED = 50


def truth_of(target: Path) -> dict[str, str]:
    """The class of each file's name, from the set's answers.csv."""
    return {row["file"]: row["label"] for row in _rows(target / "answers.csv")}


def answer(sheet: Path, truth: Mapping[str, str], out: Path) -> Path:
    """Write the labels of the sheet's first rows to `out`."""
    paths = [row["path"] for row in islice(_rows(sheet), ANSWERED)]
    with open(out, "w", newline="") as file:
        csv.writer(file).writerows([("path", "label"), *((path, truth[Path(path).name]) for path in paths)])
    return out


def _rows(path: Path) -> list[dict[str, str]]:
    with open(path, newline="", encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))
