"""What --labels names, a table, a folder of class folders or a run's sheets, as a list of answers."""

import json
import os
import re
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from adapt.datasets.cells import WORKBOOKS
from adapt.datasets.folders import LabelledFolder
from adapt.datasets.label_files import TABLES
from adapt.datasets.labels import labels_of_rows
from adapt.datasets.locating import KnownFiles, locate
from adapt.datasets.scanning import find_labels, labels_by_name
from adapt.datasets.tables import Table, read_table
from adapt.datasets.walking import Warn
from adapt.errors import InputError

SHEETS = ("check", "to_label", "labels")  # how the names of a run's sheets begin
COLUMNS = ("path", "predicted", "label")
DIGESTS = "sheets.json"  # beside them: each path in them -> its file's SHA-256


class Answer(NamedTuple):
    where: str  # for messages
    label: int  # a position in the classes, or NONE_OF_THESE
    path: str  # where the file is, or would be
    namesake: str | None = None  # the target's file that a moved or partial path would fit
    digest: str | None = None  # of the file, when it was asked about


def read_answers(given: str, classes: list[str], targets: KnownFiles, warn: Warn) -> list[Answer]:
    """The files need not exist."""
    if not os.path.exists(given):
        raise InputError(f"--labels names '{given}', which does not exist; check the path")
    if os.path.isfile(os.path.join(given, "run.json")):
        return _of_run(Path(given), classes, targets)
    found = find_labels(given, warn, empty_classes=True)
    if isinstance(found, LabelledFolder):
        labels = labels_by_name(found, classes, given)
        return [Answer(f"'{path}'", label, path) for path, label in zip(found.paths, labels, strict=True)]
    answers = _of_table(found.table, classes, targets, found.folder)
    return [answer for answer in answers if found.counts(answer.path)]


def noted_digests(folder: Path) -> dict[str, str]:
    with suppress(OSError, ValueError, AttributeError):  # the paths may well do without
        return {path: str(digest) for path, digest in json.loads((folder / DIGESTS).read_bytes()).items()}
    return {}


def _of_run(folder: Path, classes: list[str], targets: KnownFiles) -> list[Answer]:
    sheets = [path for name in SHEETS for path in sorted(folder.glob(f"{name}*"))]
    tables = [read_table(path) for path in sheets if path.suffix.lower() in TABLES]
    answers = [answer for table in tables for answer in _of_table(table, classes, targets)]
    saved = {table.path.stem for table in tables if any(row.label for row in table.rows)}
    for book in (path for path in sheets if path.suffix.lower() in WORKBOOKS and path.stem not in saved):
        read_table(book)  # which says how to save it
    if not answers:
        raise InputError(
            f"the run '{folder}' has no labels yet; open its label.html and move the labels.csv that it "
            "saves into that folder, or fill in the column 'label' of its check.csv or to_label.csv"
        )
    return answers


def _of_table(
    table: Table, classes: list[str], targets: KnownFiles, folder: str | None = None
) -> list[Answer]:
    rows, labels = labels_of_rows(table, classes)
    home, noted = table.path.parent, noted_digests(table.path.parent)
    namesakes = [None if os.path.isfile(home / row.written) else targets.named(row.written) for row in rows]
    try:
        paths = locate(table.path, [row.written for row in rows], folder or targets.folders[0])
    except InputError:
        if folder or not all(namesakes):
            raise
        paths = list(map(str, namesakes))
    answers = []
    for row, label, path, namesake in zip(rows, labels, paths, namesakes, strict=True):
        stated = row.cells.get("sha256", "").lower()
        digest = stated if re.fullmatch("[0-9a-f]{64}", stated) else noted.get(row.written)
        if folder and os.path.isfile(path):
            namesake = None  # the folder leaves no doubt
        answers.append(Answer(f"line {row.line} of '{table.path}'", label, path, namesake, digest))
    return answers
