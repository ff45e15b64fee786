"""The rows of a table in which an image may have several labels, or none, in whichever form it gives them."""

import re
from collections.abc import Callable, Sequence
from functools import cache

from adapt.errors import InputError, listed
from adapt.images.datasets.label_sets import NO_CLASS, UNKNOWN, LabelSets
from adapt.images.datasets.labels import (
    CONFIRMATIONS,
    NO_LABEL,
    class_finder,
    labelled_rows,
    labels_of_rows,
    means_no_class,
)
from adapt.images.datasets.names import names_an_image
from adapt.images.datasets.sheet import ANNOTATIONS
from adapt.images.datasets.tables import Row, Table
from adapt.images.datasets.tree import Warn, composed

OF_LISTS, ALSO_IN_NAMES = (";", r"\|"), (",", r"\+", "/", r"\s")
LEAST_IMAGES, LEAST_SHARE = 2, 0.05  # with several labels. Fewer may be slips


def numbered_rows(table: Table, classes: Sequence[str]) -> tuple[list[Row], list[int]]:
    """The rows that have an answer, and the number of each one's class or set."""
    if not isinstance(classes, LabelSets):
        return labels_of_rows(table, classes)
    rows, known = tagged_rows(table, classes), {*classes, *(name + UNKNOWN for name in classes)}
    for row in rows:
        for name in (name for name in row.labels if name not in known):
            raise InputError(
                f"{table.place(row.line)} has the label '{name:.100}', which names no class; write "
                f"'{NO_CLASS}', or with ; between them any of: {listed(classes, 20)}"
            )
    return rows, list(map(numbering(table, classes), rows))


def numbering(table: Table, classes: LabelSets) -> Callable[[Row], int]:
    """For `tagged_rows`. A table of 0 and 1 says nothing in an empty cell, or of a class that it lacks."""
    class_named, has_zeros = class_finder(classes), _has_zeros(table)
    columns = {
        classes[own]: each.casefold() for each in table.flags if (own := class_named(each)) is not None
    }
    lacking = [name for name in classes if table.flags and name not in columns]

    def number(row: Row) -> int:
        empty = [name for name, column in columns.items() if has_zeros and row.cells[column] in NO_LABEL]
        marked = [name.removesuffix(UNKNOWN) for name in row.labels if name.endswith(UNKNOWN)]
        return classes.number(row.labels, lacking + empty + marked)

    return number


def tagged_rows(table: Table, classes: Sequence[str] = ()) -> list[Row]:
    """One for each image that has an answer, with all its labels, spelt as any `classes` are."""
    class_named, rows = class_finder(classes), labelled_rows(table, classes)
    texts = {row.label for row in rows if len(row.labels) == 1 and class_named(row.label) is None}
    separator = _separator(texts, rows)

    def spelt(name: str) -> str | None:
        for stem, mark in ((name, ""), (name.removesuffix(UNKNOWN), UNKNOWN)):
            if (number := class_named(stem)) is not None:
                return classes[number] + mark
        return None

    @cache
    def names(labels: tuple[str, ...]) -> tuple[str, ...]:
        if len(labels) == 1 and not table.flags and not spelt(text := labels[0]) and not means_no_class(text):
            known = (own for each in OF_LISTS + ALSO_IN_NAMES if all(map(spelt, own := _parts(text, each))))
            labels = next(known, ()) or (_parts(text, separator) if separator else labels)
        return tuple(spelt(name) or composed(name) for name in labels if not means_no_class(name))

    by_image: dict[object, Row] = {}
    for row in sorted([*rows, *_without_labels(table)], key=lambda row: row.line):
        is_confirmed = row.label.casefold() in CONFIRMATIONS and not spelt(row.label)
        own = names((row.cells["predicted"],) if is_confirmed and row.cells.get("predicted") else row.labels)
        # On a run's sheet, a second row for an image is a second answer.
        first = by_image.get(key := row.line if table.is_of_a_run else row.written, row._replace(labels=()))
        by_image[key] = first._replace(labels=tuple(dict.fromkeys(first.labels + own)))
    return list(by_image.values())


def shows_several_labels(table: Table) -> bool:
    """Two people who disagree on an image also give it two labels, but they often repeat each other."""
    given, rows = labelled_rows(table), tagged_rows(table)
    repeats = len(given) - len({(row.written, row.labels) for row in given})
    several = sum(len(row.labels) > 1 and not row.cells.get(ANNOTATIONS) for row in rows)
    return several >= max(LEAST_IMAGES, LEAST_SHARE * len(rows)) and repeats < LEAST_SHARE * len(given)


def mention_blanks(table: Table, warn: Warn, may_be_most: bool = True) -> None:
    """Where a table leaves it open whether an empty cell means no, or that nobody has looked."""
    if table.flags and not _has_zeros(table):
        warn(f"'{table.path}' has no 0 in its columns of classes, so its empty cells are taken for 0")
    if blanks := [row for row in _without_labels(table) if not table.flags and _is_blank(table, row)]:
        remedy = f"write '{NO_CLASS}' for the images that have no class, and the empty rows are left out"
        if not may_be_most and 2 * len(blanks) > len(table.rows):
            raise InputError(f"most rows of '{table.path}' are empty; remove those, or {remedy}")
        warn(
            f"{len(blanks):,} images of '{table.path}' have no label, and are taken to show no class; if "
            f"nobody has looked at them, remove them, or {remedy}"
        )


def _without_labels(table: Table) -> list[Row]:
    """The rows that give an image no class. An empty cell does so only in a table that has no other way."""
    rows = [row for row in table.rows if row.written and not row.labels]
    if table.flags:
        columns, has_zeros = [each.casefold() for each in table.flags], _has_zeros(table)
        return [row for row in rows if not has_zeros or any(row.cells[n] not in NO_LABEL for n in columns)]
    if table.is_of_a_run or table.is_of_predictions:
        return []
    stated = [row for row in rows if not _is_blank(table, row)]
    if stated or any(map(means_no_class, {row.label for row in table.rows})):
        return stated
    # A note below the table is no image, and Label Studio's CSV also lists the tasks that nobody has done.
    has_names = any(names_an_image(row.written) for row in table.rows)
    return [
        row
        for row in rows
        if names_an_image(row.written) >= has_names and row.cells.get("annotation_id") != ""
    ]


def _is_blank(table: Table, row: Row) -> bool:
    return not row.cells.get(table.heading.casefold())


def _has_zeros(table: Table) -> bool:
    columns = [(each, each.casefold()) for each in table.flags]
    return any(
        row.cells[column] not in NO_LABEL and name not in row.labels
        for row in table.rows
        for name, column in columns
    )


def _separator(texts: set[str], rows: list[Row]) -> str | None:
    """One for the whole column, since names may hold the others: the one that leaves the fewest tags."""
    if any(len(row.labels) > 1 for row in rows):
        return None
    has_rows = len({(row.written, row.labels) for row in rows}) > len({row.written for row in rows})
    texts = {text for text in texts if not means_no_class(text)}
    for kind in (OF_LISTS, () if has_rows else ALSO_IN_NAMES):
        if used := [each for each in kind if any(re.search(each, text) for text in texts)]:
            return min(used, key=lambda each: len({part for text in texts for part in _parts(text, each)}))
    return None


def _parts(text: str, separator: str) -> tuple[str, ...]:
    inner = text[1:-1] if text[0] + text[-1] in ("[]", "{}", "()") else text
    return tuple(filter(None, (part.strip().strip("'\" ") for part in re.split(separator, inner))))
