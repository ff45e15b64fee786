"""Which file has which label, in a file of labels of any format."""

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from adapt.images.datasets.columns import file_column, is_sheet_of_a_run, label_cells
from adapt.images.datasets.readers import read_sheet
from adapt.images.datasets.sheet import Sheet, place, plain_labels


class Row(NamedTuple):
    line: int
    written: str  # the file, as the table spells it
    label: str  # may be empty
    cells: dict[str, str]  # the whole row, by its headings in lower case


@dataclass(frozen=True)
class Table:
    path: Path
    rows: list[Row]
    encoding: str
    has_header: bool
    heading: str  # of the column of labels, if they are in one that has a heading
    says_labels: bool  # by a heading or by its form, rather than by having just one other column
    is_chosen: bool  # the labels are those of the column that the user named

    @property
    def is_of_a_run(self) -> bool:
        return bool(self.rows) and is_sheet_of_a_run(list(self.rows[0].cells))

    @property
    def is_of_predictions(self) -> bool:
        """As `predict` writes it, even if some of its columns have been removed."""
        marks = {"confidence", "error", "unfamiliar", "novelty", "model"}
        return "label" in self._headings and len(marks & self._headings) > 1

    @property
    def is_of_suspects(self) -> bool:
        return {"side", "given"} <= self._headings

    @property
    def is_of_disagreements(self) -> bool:
        return {"old", "new", "disputed", "compared"} <= self._headings

    @property
    def _headings(self) -> set[str]:
        return set(self.rows[0].cells if self.rows else ())

    def place(self, line: int) -> str:
        return place(self.path, line)


def read_table(path: Path, label_column: str | None = None) -> Table:
    return table_of(read_sheet(path), label_column)


def table_of(sheet: Sheet, label_column: str | None = None) -> Table:
    files = file_column(sheet)
    labels = label_cells(sheet, files, label_column)
    headings = [heading.casefold() for heading in sheet.header]
    rows = [
        Row(number, cells[files], label, dict(zip(headings, cells, strict=False)))
        for (number, cells), label in zip(sheet.lines, plain_labels(labels.cells), strict=True)
    ]
    return Table(
        sheet.path,
        rows,
        sheet.encoding,
        bool(sheet.header),
        labels.heading,
        labels.says_labels,
        labels.is_chosen,
    )
