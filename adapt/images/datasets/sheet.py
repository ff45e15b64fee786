"""What every reader of labels gives: headings and lines of text cells, whatever the file's format."""

import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path

from adapt.errors import InputError

MOST_CELLS = 20_000_000
WORKBOOKS = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods", ".numbers")

Line = tuple[int, list[str]]  # its number in the file, and its cells
Record = tuple[int, Mapping[str, object]]  # its number in the file, and its values by name

_UNITS = {".json": "entry", ".xml": "image", ".parquet": "row"} | dict.fromkeys(WORKBOOKS, "row")


class NoTable(InputError):
    """The file is no table of images at all."""


@dataclass(frozen=True)
class Sheet:
    path: Path
    header: list[str]  # empty if there is none; each line then has two cells
    lines: list[Line]
    encoding: str = "utf-8"
    file_heading: str | None = None  # where the format itself says which column names the files,
    label_headings: list[str] = field(default_factory=list)  # and which may hold the labels


def sheet_of_records(
    path: Path, records: Iterable[Record], file_heading: str | None = None, label_headings: Iterable[str] = ()
) -> Sheet:
    """A column for each name that any record has. `label_headings` is read after the records."""
    records = list(records)
    if not records:
        raise NoTable(f"'{path}' lists no images; export the labels again, with their images")
    header = list(dict.fromkeys(name for _, record in records for name in record))
    check_cells(path, len(header) * len(records))
    lines = [(number, [as_text(record.get(name)) for name in header]) for number, record in records]
    return Sheet(path, header, lines, file_heading=file_heading, label_headings=list(label_headings))


def as_text(value: object) -> str:
    """A value as a CSV file would hold it, so a list becomes JSON."""
    if value is None:
        return ""
    if isinstance(value, list | dict):
        return json.dumps(value, ensure_ascii=False, default=str)
    return str(int(value) if isinstance(value, float) and value.is_integer() else value).strip()


def check_cells(path: Path, count: int) -> None:
    if count > MOST_CELLS:
        raise InputError(
            f"'{path}' spans over {MOST_CELLS:,} cells, too many for a table of labels; "
            "keep only its columns of files and labels"
        )


def place(path: Path, number: int) -> str:
    """A line of a file, for a message, in the word that suits the format."""
    return f"{_UNITS.get(path.suffix.lower(), 'line')} {number} of '{path}'"
