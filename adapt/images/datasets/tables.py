"""Which file has which label, in a file of labels of any format."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path
from typing import NamedTuple

from adapt.images.datasets.columns import file_column, is_sheet_of_a_run, label_cells
from adapt.images.datasets.names import simplified
from adapt.images.datasets.readers import read_sheet
from adapt.images.datasets.sheet import Sheet, place
from adapt.images.datasets.splits import SPLIT_HEADING, splits_in


class Row(NamedTuple):
    line: int
    written: str  # the file, as the table spells it
    labels: tuple[str, ...]
    cells: dict[str, str]  # the whole row, by its headings in lower case

    @property
    def label(self) -> str:
        """As one text, which is empty for a row with no label."""
        return "|".join(self.labels)


@dataclass(frozen=True)
class Table:
    path: Path
    rows: list[Row]
    encoding: str
    has_header: bool
    heading: str  # of the column of labels, if they are in one that has a heading
    says_labels: bool  # by a heading or by its form, rather than by having just one other column
    is_chosen: bool  # the labels are those of the column that the user named
    sidecars: Sequence[Path] = ()  # by line, if each row is from a file of its own in the folder `path`
    flags: tuple[str, ...] = ()  # the headings of the columns of 0 and 1, where those are the labels

    @cached_property
    def splits(self) -> tuple[str, dict[str, str]] | None:
        """The heading of the column that holds some rows out, and what its values mean."""
        headings = sorted(self._headings - {self.heading.casefold()})
        headings.sort(key=lambda heading: not SPLIT_HEADING.fullmatch(simplified(heading)))
        found = ((each, splits_in(each, (row.cells.get(each, "") for row in self.rows))) for each in headings)
        return next((pair for pair in found if pair[1]), None)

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
        return f"'{self.sidecars[line]}'" if self.sidecars else place(self.path, line)


def read_table(path: Path, label_column: str | None = None, multi_label: bool = False) -> Table:
    return table_of(read_sheet(path), label_column, multi_label)


def table_of(sheet: Sheet, label_column: str | None = None, multi_label: bool = False) -> Table:
    files = file_column(sheet)
    labels = label_cells(sheet, files, label_column, multi_label)
    headings = [heading.casefold() for heading in sheet.header]
    rows = [
        Row(number, written, own, dict(zip(headings, cells, strict=False)))
        for (number, cells), written, own in zip(sheet.lines, _names(sheet, files), labels.lists, strict=True)
    ]
    return Table(
        sheet.path,
        rows,
        sheet.encoding,
        bool(sheet.header),
        labels.heading,
        labels.says_labels,
        labels.is_chosen,
        flags=labels.flags,
    )


def _names(sheet: Sheet, files: int) -> list[str]:
    """With the folder of each file's subset, if it lies in one. CVAT uses a name again in each subset."""
    subsets = [
        column for column, name in enumerate(sheet.header) if SPLIT_HEADING.fullmatch(simplified(name))
    ]
    home = sheet.path.parent

    @cache
    def folders(subset: str) -> list[str]:
        return [each for each in (subset, f"images/{subset}") if subset and os.path.isdir(home / each)]

    def name(cells: list[str]) -> str:
        paths = (f"{folder}/{cells[files]}" for column in subsets for folder in folders(cells[column]))
        return next((path for path in paths if os.path.isfile(home / path)), cells[files])

    return [name(cells) if subsets else cells[files] for _, cells in sheet.lines]
