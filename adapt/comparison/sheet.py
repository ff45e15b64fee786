"""The sheet of the images on which two models disagree. Only their labels can tell the two apart."""

import csv
import hashlib
import io
import os
from collections.abc import Mapping

from adapt.datasets import spreadsheet_text
from adapt.datasets.tables import Table
from adapt.errors import InputError

COLUMNS = ("path", "old", "new", "label", "disputed", "compared")  # the last two count images


def sheet_content(disputed: Mapping[str, tuple[str, str]], compared: int) -> bytes:
    """At random, so that any number of rows from the top are a fair sample."""
    paths = sorted(disputed, key=lambda path: hashlib.sha256(os.fsencode(path)).digest())
    rows = [
        (*map(spreadsheet_text, (os.path.abspath(path), *disputed[path])), "", len(paths), compared)
        for path in paths
    ]
    csv.writer(text := io.StringIO()).writerows([COLUMNS, *rows])
    return text.getvalue().encode("utf-8-sig")  # the mark tells Excel the encoding


def disputed_share(table: Table) -> float:
    """Of all the images that were compared. Each row has both counts, so rows may be sorted or removed."""
    row = table.rows[0]
    try:
        disputed, compared = float(row.cells["disputed"]), float(row.cells["compared"])
    except ValueError:
        disputed = compared = 0
    if not 0 < disputed <= compared:
        raise InputError(
            f"{table.place(row.line)} has lost its counts in 'disputed' and 'compared'; put them back"
        )
    return disputed / compared
