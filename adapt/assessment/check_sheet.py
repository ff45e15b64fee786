"""A sheet of target images, in which a user confirms or corrects the model's labels."""

import csv
import io
import os
from collections.abc import Iterable

from adapt.datasets import spreadsheet_text
from adapt.datasets.answers import COLUMNS


def sheet_content(paths: Iterable[str], predicted: Iterable[str]) -> bytes:
    """`label` starts empty, or a sheet that nobody has looked at would score 100%."""
    text = io.StringIO()
    rows = zip(map(os.path.abspath, paths), predicted, strict=True)
    csv.writer(text).writerows([COLUMNS, *((*map(spreadsheet_text, row), "") for row in rows)])
    return text.getvalue().encode("utf-8-sig")  # the mark tells Excel the encoding
