"""check.csv: a random sample of target images, in which a user confirms or corrects the model's labels."""

import csv
import io
import os
from collections.abc import Iterable
from pathlib import Path

from adapt.images import InputError, LabelledFolder, read_labels, spreadsheet_text

ROWS = 100
COLUMNS = ("path", "predicted", "label")


def sheet_content(paths: Iterable[str], predicted: Iterable[str]) -> bytes:
    """`label` starts empty, or a sheet that nobody has looked at would score 100%."""
    text = io.StringIO()
    rows = zip(map(os.path.abspath, paths), predicted, strict=True)
    csv.writer(text).writerows([COLUMNS, *((*map(spreadsheet_text, row), "") for row in rows)])
    return text.getvalue().encode("utf-8-sig")  # the mark tells Excel the encoding


def read_sheet(path: Path, classes: list[str]) -> LabelledFolder:
    """The rows that have a label. There must be some, and their files must exist."""
    rows = read_labels(path, classes)
    if not rows:
        raise InputError(f"'{path}' has no labels yet; in the column 'label', write yes or the right class")
    if lost := next((row for row in rows if not os.path.isfile(row.path)), None):
        raise InputError(
            f"line {lost.line} of '{path}' names '{lost.path}', which is no file; mend the path. If its "
            "letters look wrong, save the sheet as CSV UTF-8"
        )
    return LabelledFolder(classes, [row.path for row in rows], [row.label for row in rows])
