"""suspect_labels.csv. Its column `label` comes filled in, and --labels takes the rows that were changed."""

import csv
import io
from collections.abc import Iterable
from typing import NamedTuple

from adapt.datasets import spreadsheet_text

COLUMNS = ("path", "label", "predicted", "doubt", "side", "given")


class Suspect(NamedTuple):
    path: str
    label: str
    predicted: str
    doubt: float
    side: str  # source or target


def suspects_content(suspects: Iterable[Suspect]) -> bytes:
    rows = (
        (*map(spreadsheet_text, each[:3]), f"{each.doubt:.4f}", each.side, spreadsheet_text(each.label))
        for each in suspects
    )
    csv.writer(text := io.StringIO()).writerows([COLUMNS, *rows])
    return text.getvalue().encode("utf-8-sig", "backslashreplace")  # the mark tells Excel the encoding
