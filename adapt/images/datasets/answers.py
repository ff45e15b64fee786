"""What --labels names, a table, a folder of class folders or a run's sheets, as a list of answers."""

import json
import os
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

from adapt.errors import InputError
from adapt.images.datasets import labels_by_name
from adapt.images.datasets.folders import LabelledFolder
from adapt.images.datasets.label_search import find_labels
from adapt.images.datasets.labels import class_finder
from adapt.images.datasets.names import path_parts, shared_end
from adapt.images.datasets.paths import KnownFiles, locate
from adapt.images.datasets.readers import is_text_table
from adapt.images.datasets.sheet import WORKBOOKS
from adapt.images.datasets.tables import Row, Table, read_table
from adapt.images.datasets.tags import numbered_rows
from adapt.images.datasets.tree import Warn

SUSPECTS = "suspect_labels"
SHEETS = ("check", "to_label", "labels", SUSPECTS)  # how the names of a run's sheets begin
COLUMNS = ("path", "predicted", "label")
DIGESTS = "sheets.json"  # beside them: each path in them -> its file's SHA-256
SKIPPED = -3  # beside the classes' numbers and NONE_OF_THESE
PREDICTED = "prediction"  # as `asked`, for a row of predictions.csv that a person has changed
LEAST_ANSWERED = 0.8  # of the start of a random order. Sparser answers were picked, and the rest not skipped


class Answer(NamedTuple):
    where: str  # for messages
    label: int  # a position in the classes or the number of a set, NONE_OF_THESE or SKIPPED
    path: str  # where the file is, or would be
    namesake: str | None = None  # the target's file that a moved or partial path would fit
    digest: str | None = None  # of the file, when it was asked about
    cells: Mapping[str, str] = {}  # its whole row in a table
    times: tuple[float, float] = (0, 0)  # when it was given, and when its table was saved
    was_asked: bool = False  # it is on a run's sheet


def read_answers(
    given: str, classes: list[str], targets: KnownFiles, warn: Warn, *, label_column: str | None = None
) -> list[Answer]:
    """The files need not exist."""
    if not os.path.exists(given):
        raise InputError(f"--labels names '{given}', which does not exist; check the path")
    if os.path.isfile(os.path.join(given, "run.json")):
        return _of_run(Path(given), classes, targets)
    found = find_labels(given, warn, label_column, classes, empty_classes=True)
    if isinstance(found, LabelledFolder):
        labels = labels_by_name(found, classes, given)
        return [Answer(f"'{path}'", label, path) for path, label in zip(found.paths, labels, strict=True)]
    answers = _of_table(found.table, classes, targets, found.folder)
    return [answer for answer in answers if found.counts(answer.path)]


def noted_digests(folder: Path) -> dict[str, str]:
    with suppress(OSError, ValueError, AttributeError):  # the paths may well do without
        return {path: str(digest) for path, digest in json.loads((folder / DIGESTS).read_bytes()).items()}
    return {}


def sheet_files(folder: Path) -> list[Path]:
    return [path for name in SHEETS for path in sorted(folder.glob(f"{name}*"))]


def sheets_of_run(folder: Path) -> list[Table]:
    """Of suspect_labels.csv, only the rows that were changed."""
    sheets = sheet_files(folder)
    tables = [_changed(read_table(path)) for path in sheets if is_text_table(path)]
    saved = {table.path.stem for table in tables if any(row.label for row in table.rows)}
    books = (path for path in sheets if path.suffix.lower() in WORKBOOKS and path.stem not in saved)
    return tables + [_changed(read_table(path)) for path in books]


def has_answers(folder: Path) -> bool:
    return any(row.label or row.cells.get("time") for table in sheets_of_run(folder) for row in table.rows)


def is_unchanged(row: Row) -> bool:
    """A row of suspect_labels.csv, as the run wrote it."""
    return "side" in row.cells and "given" in row.cells and row.cells.get("label") == row.cells["given"]


def times_of(table: Table, row: Row) -> tuple[float, float]:
    """The page notes when each answer was given. Any other is as old as its file."""
    saved = 0 if is_unchanged(row) else table.path.stat().st_mtime
    try:
        return datetime.fromisoformat(row.cells["time"] if table.is_of_a_run else "").timestamp(), saved
    except (KeyError, ValueError):
        return saved, saved


def _changed(table: Table) -> Table:
    return replace(table, rows=[row for row in table.rows if not is_unchanged(row)])


def _without_dropped_classes(table: Table, classes: list[str]) -> Table:
    """A class that the page added is among `classes`, unless all its images have had newer answers."""
    class_named = class_finder(classes)
    kept = [row for row in table.rows if not row.cells.get("new_class") or class_named(row.label) is not None]
    return replace(table, rows=kept) if table.is_of_a_run else table


def _of_run(folder: Path, classes: list[str], targets: KnownFiles) -> list[Answer]:
    answers = [answer for table in sheets_of_run(folder) for answer in _of_table(table, classes, targets)]
    if not answers and not has_answers(folder):  # newer answers may have dropped the class of all
        raise InputError(
            f"the run '{folder}' has no labels yet; give some with `dwt-mec label`, or open its label.html "
            "and move the labels.csv that it saves into that folder, or fill in the column 'label' of its "
            "check.csv or to_label.csv"
        )
    return answers


def skipped_rows(table: Table) -> list[Row]:
    """The page writes a skip as a time with no label. In check.csv, it is a row that was passed over."""
    if not table.is_of_a_run:
        return []
    answered = [place for place, row in enumerate(table.rows, 1) if row.label]
    is_check = table.path.name.startswith("check") and len(answered) >= LEAST_ANSWERED * max([0, *answered])
    passed = max([0, *answered]) if is_check else 0
    return [
        row
        for place, row in enumerate(table.rows)
        if row.written and not row.label and (place < passed or row.cells.get("time"))
    ]


def _of_table(
    table: Table, classes: list[str], targets: KnownFiles, folder: str | None = None
) -> list[Answer]:
    rows, labels = numbered_rows(_without_dropped_classes(table, classes), classes)
    skipped = skipped_rows(table)
    rows, labels = rows + skipped, labels + [SKIPPED] * len(skipped)
    home, noted = table.path.parent, noted_digests(table.path.parent)
    namesakes = [None if os.path.isfile(home / row.written) else targets.named(row.written) for row in rows]
    digests = [_stated_digest(row) or noted.get(row.written) for row in rows]
    try:  # a digest tells a moved file better than the end of its path does
        paths = locate(
            table.path, [row.written for row in rows], folder or targets.folders[0], not any(digests)
        )
    except InputError:
        if folder or not all(namesakes):
            raise
        paths = list(map(str, namesakes))
    answers = []
    for row, label, path, namesake, digest in zip(rows, labels, paths, namesakes, digests, strict=True):
        if namesake and os.path.isfile(path):
            lead = _shared_folders(row.written, path) - _shared_folders(row.written, namesake)
            if folder or lead > 0:
                namesake = None  # the folder, or the longer end, leaves no doubt
            elif lead < 0:
                path = namesake
        cells = row.cells | {"asked": PREDICTED} if table.is_of_predictions else row.cells
        origin = cells, times_of(table, row), table.is_of_a_run
        answers.append(Answer(table.place(row.line), label, path, namesake, digest, *origin))
    return answers


def _stated_digest(row: Row) -> str | None:
    return stated if re.fullmatch("[0-9a-f]{64}", stated := row.cells.get("sha256", "").lower()) else None


def _shared_folders(written: str, path: str) -> int:
    return shared_end(path_parts(written)[:-1], path_parts(os.path.abspath(path))[:-1])
