"""What --labels changes besides the target's labels: it can add classes, and correct the source."""

import os
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from adapt.callback import say
from adapt.errors import InputError
from adapt.images.datasets.answers import is_unchanged, sheets_of_run, times_of
from adapt.images.datasets.labels import (
    CONFIRMATIONS,
    NO_LABEL,
    NONE_OF_THESE,
    class_finder,
    means_no_class,
)
from adapt.images.datasets.paths import KnownFiles
from adapt.images.datasets.sheet import label_lists
from adapt.images.datasets.tables import Row, Table, read_table
from adapt.images.datasets.tags import numbered_rows

LONGEST_NAME = 100


def sheets_among(labels: Sequence[str]) -> list[Table]:
    """The sheets that a run or its page wrote. What cannot be read is reported with the other labels."""
    tables: list[Table] = []
    for given in map(Path, labels):
        if (given / "run.json").is_file():
            tables += sheets_of_run(given)
        elif given.is_file():
            with suppress(InputError):
                tables.append(read_table(given))
    return [table for table in tables if table.is_of_a_run]


def named_on(sheets: Iterable[Table]) -> list[str]:
    """The classes that a person added while labelling, unless all their images have had newer answers."""
    rows = sorted(((times_of(table, row), row) for table in sheets for row in table.rows), key=lambda x: x[0])
    newest = {_image_of(row): row for _, row in rows if row.label or row.cells.get("time")}
    return sorted({row.label for row in newest.values() if row.label and row.cells.get("new_class")})


def _image_of(row: Row) -> tuple[str, str]:
    """The same after its folder has moved."""
    digest = row.cells.get("sha256", "")
    return digest, os.path.basename(row.written) if digest else row.written


def new_classes(names: Iterable[str], classes: Sequence[str]) -> list[str]:
    """Those of the names that are no class yet, each in one spelling."""
    new: list[str] = []
    for name in (unicodedata.normalize("NFC", name.strip()) for name in names):
        if class_finder([*classes, *new])(name) is not None:
            continue
        has_other_meaning = name in NO_LABEL or name.casefold() in CONFIRMATIONS or means_no_class(name)
        if has_other_meaning or label_lists([name]) != [(name,)]:
            raise InputError(
                f"'{name}' means something else on a sheet of labels; give the class another name"
            )
        if len(name) > LONGEST_NAME or not name.isprintable():
            raise InputError(
                f"'{name[:LONGEST_NAME]}' cannot name a class; give up to {LONGEST_NAME} printable characters"
            )
        new.append(name)
    return new


def is_of_source(cells: Mapping[str, str]) -> bool:
    """Of a row of suspect_labels.csv."""
    return "given" in cells and cells.get("side") == "source"


def corrected_sources(
    sheets: Iterable[Table],
    paths: dict[str, list[str]],
    labels: dict[str, list[int]],
    classes: list[str],
    were: dict[str, str] | None = None,
) -> tuple[dict[str, list[str]], dict[str, list[int]]]:
    """Each folder's files and each source's labels, corrected. "None of these" takes an image out.

    For the images that a run has kept of its source, `were` has each one by the path that it had.
    """
    corrections = _corrections(sheets, {folder: paths[folder] for folder in labels}, classes, were)
    if not corrections:
        return paths, labels
    paths, labels = dict(paths), dict(labels)
    for folder in labels:
        pairs = zip(paths[folder], labels[folder], strict=True)
        kept = {path: new for path, old in pairs if (new := corrections.get(path, old)) != NONE_OF_THESE}
        if not kept:
            raise InputError(f"the corrections in --labels leave no image in '{folder}'; keep some")
        paths[folder], labels[folder] = list(kept), list(kept.values())
    removed = sum(label == NONE_OF_THESE for label in corrections.values())
    say(f"Corrected {len(corrections) - removed:,} of the source's labels, and left out {removed:,} images")
    return paths, labels


def _corrections(
    sheets: Iterable[Table], sources: dict[str, list[str]], classes: list[str], were: dict[str, str] | None
) -> dict[str, int]:
    """A source's file -> its newest label."""
    changed = []
    for table in sheets:
        own = [row for row in table.rows if is_of_source(row.cells) and not is_unchanged(row)]
        changed += [
            (table, *pair) for pair in zip(*numbered_rows(replace(table, rows=own), classes), strict=True)
        ]
    if not changed:
        return {}
    by_path = {os.path.abspath(path): path for paths in sources.values() for path in paths}
    known, corrections = KnownFiles(sources), {}
    changed.sort(key=lambda each: times_of(*each[:2]))
    if were:
        return {were[row.written]: label for _, row, label in changed if row.written in were}
    for table, row, label in changed:
        if not (path := by_path.get(os.path.abspath(row.written)) or known.named(row.written)):
            raise InputError(
                f"{table.place(row.line)} corrects '{row.written}', which is no image of the source; mend "
                "the path, or remove the line if you have moved the image to its class"
            )
        corrections[path] = label
    return corrections
