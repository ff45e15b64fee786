"""labels-app.csv, which is whole on the disk after every answer, and which its owner may edit meanwhile."""

import csv
import io
import os
from collections.abc import Mapping
from datetime import UTC, datetime
from pathlib import Path

from adapt.errors import InputError
from adapt.files import drafting
from adapt.images.datasets import spreadsheet_text
from adapt.images.datasets.readers import read_sheet
from adapt.images.datasets.sheet import Sheet, place
from adapt.labelling.matching import IN_A_GRID

COLUMNS = ("path", "predicted", "label", "sha256", "time", "asked", "new_class")
NO_IMAGE = -1  # the row of a line that is about none of the run's images

Cells = dict[str, str]


def answer_cells(predicted: str, label: str, from_grid: bool, is_new: bool) -> Cells:
    """An empty label is a skip."""
    time = datetime.now(UTC).isoformat(timespec="microseconds")
    notes = {"asked": IN_A_GRID * from_grid, "new_class": "yes" * is_new}
    return {"predicted": predicted, "label": label, "time": time} | notes


def write_private(path: Path, content: bytes) -> None:
    """For the app's own files. The caller has read whatever the file holds that must be kept."""
    with drafting(path, private=True) as draft:
        with draft.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path.resolve())


class AnswerSheet:
    """The file as it was read, with all its columns and lines."""

    def __init__(self, path: Path, rows: Mapping[str, int], files: Mapping[int, Cells]) -> None:
        """`rows` has the image that each line is about, and `files` each image's `path` and `sha256`."""
        sheet = _read(path) if path.exists() else Sheet(path, [], [])
        self._path, self._files = path, files
        lacking = [name for name in COLUMNS if name not in map(str.casefold, sheet.header)]
        self._header = sheet.header + lacking
        self._columns = {name: [each.casefold() for each in self._header].index(name) for name in COLUMNS}
        by_path = {cells["path"]: row for row, cells in files.items()}
        self._lines: list[tuple[int, list[str]]] = []
        for number, cells in sheet.lines:
            cells = cells + [""] * (len(self._header) - len(cells))
            row = rows.get(place(path, number), by_path.get(cells[self._columns["path"]], NO_IMAGE))
            if row in files and not cells[self._columns["sha256"]]:  # a line that was added by hand
                cells = self._with(cells, files[row])
            self._lines.append((row, cells))

    def record(self, answers: Mapping[int, Cells | None]) -> None:
        """None takes an answer back, and leaves any notes on it. If writing fails, nothing has changed."""
        lines, blank, answered = [], dict.fromkeys(COLUMNS, ""), set()
        new = [(row, [""] * len(self._header)) for row in answers]
        for row, cells in [*self._lines, *new]:
            if row not in answers:
                lines.append((row, cells))
            elif (answer := answers[row]) and row not in answered:
                lines.append((row, self._with(cells, self._files[row] | answer)))
                answered.add(row)
            elif any(self._with(cells, blank)):
                lines.append((row, self._with(cells, blank | self._files[row])))
        table = [self._header, *(cells for _, cells in lines)]
        csv.writer(text := io.StringIO()).writerows(map(spreadsheet_text, cells) for cells in table)
        if lines or len(self._header) > len(COLUMNS):
            # The mark tells Excel the encoding.
            write_private(self._path, text.getvalue().encode("utf-8-sig"))
        else:
            self._path.unlink(missing_ok=True)
        self._lines = lines

    def _with(self, cells: list[str], changes: Cells) -> list[str]:
        by_column = {self._columns[name]: text for name, text in changes.items()}
        return [by_column.get(column, text) for column, text in enumerate(cells)]


def _read(path: Path) -> Sheet:
    """Only a sheet that can be written again with nothing lost."""
    sheet = read_sheet(path)
    top = path.read_text(sheet.encoding, "replace").lstrip("\ufeff \n").partition("\n")[0].casefold()
    if not all(name in top and name in map(str.casefold, sheet.header) for name in ("path", "label")):
        raise InputError(
            f"'{path}' must have the headings 'path' and 'label' in its first line; put them there"
        )
    return sheet
