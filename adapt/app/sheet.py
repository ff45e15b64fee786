"""labels-app.csv, which is whole on the disk after every answer."""

import csv
import io
from collections.abc import Mapping
from datetime import UTC, datetime
from pathlib import Path

from adapt.datasets import spreadsheet_text
from adapt.datasets.tables import read_table
from adapt.labelling.matching import IN_A_GRID
from adapt.runs.files import write_bytes

COLUMNS = ("path", "predicted", "label", "sha256", "time", "asked", "new_class")

Cells = dict[str, str]


def answer_cells(path: str, digest: str, predicted: str, label: str, from_grid: bool, is_new: bool) -> Cells:
    """An empty label is a skip."""
    time = datetime.now(UTC).isoformat(timespec="microseconds")
    values = path, predicted, label, digest, time, IN_A_GRID * from_grid, "yes" * is_new
    return dict(zip(COLUMNS, values, strict=True))


class AnswerSheet:
    def __init__(self, path: Path) -> None:
        self._path, rows = path, read_table(path).rows if path.exists() else []
        self._rows = {row.written: row.cells for row in rows}

    def record(self, answers: Mapping[str, Cells | None]) -> None:
        """By the files' paths. None takes an answer back. If writing fails, nothing has changed."""
        rows = {path: cells for path, cells in (self._rows | dict(answers)).items() if cells}
        columns = list(dict.fromkeys([*COLUMNS, *(name for cells in rows.values() for name in cells)]))
        lines = ([spreadsheet_text(cells.get(name, "")) for name in columns] for cells in rows.values())
        csv.writer(text := io.StringIO()).writerows([columns, *lines])
        if rows:
            write_bytes(self._path, text.getvalue().encode("utf-8-sig"))  # the mark tells Excel the encoding
        else:
            self._path.unlink(missing_ok=True)
        self._rows = rows
