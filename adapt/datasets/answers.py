"""What --labels names, a table, a folder of class folders or a run's sheets, as a list of answers."""

import json
import os
import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from adapt.datasets.folders import LabelledFolder
from adapt.datasets.labels import labels_of_rows
from adapt.datasets.locating import KnownFiles, locate
from adapt.datasets.names import path_parts, shared_end
from adapt.datasets.origin import find_labels
from adapt.datasets.readers import is_text_table
from adapt.datasets.scanning import labels_by_name
from adapt.datasets.sheet import WORKBOOKS
from adapt.datasets.tables import Row, Table, read_table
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
    cells: Mapping[str, str] = {}  # its whole row in a table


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


def _of_run(folder: Path, classes: list[str], targets: KnownFiles) -> list[Answer]:
    sheets = [path for name in SHEETS for path in sorted(folder.glob(f"{name}*"))]
    tables = [read_table(path) for path in sheets if is_text_table(path)]
    saved = {table.path.stem for table in tables if any(row.label for row in table.rows)}
    tables += [
        read_table(path) for path in sheets if path.suffix.lower() in WORKBOOKS and path.stem not in saved
    ]
    answers = [answer for table in tables for answer in _of_table(table, classes, targets)]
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
        answers.append(Answer(table.place(row.line), label, path, namesake, digest, row.cells))
    return answers


def _stated_digest(row: Row) -> str | None:
    return stated if re.fullmatch("[0-9a-f]{64}", stated := row.cells.get("sha256", "").lower()) else None


def _shared_folders(written: str, path: str) -> int:
    return shared_end(path_parts(written)[:-1], path_parts(os.path.abspath(path))[:-1])
