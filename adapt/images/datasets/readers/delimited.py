"""A CSV or TSV file, or a list of `path label` lines."""

import csv
import io
import itertools
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from adapt.errors import InputError
from adapt.images.datasets.readers.grid import MOST_LINES_ABOVE_HEADER, find_start, sheet_of_lines
from adapt.images.datasets.readers.text import DELIMITERS, IMAGE_EXTENSION
from adapt.images.datasets.sheet import Line, NoTable, Sheet, place
from adapt.images.datasets.spreadsheet import from_spreadsheet_text

_END = "\uffff"  # no character, so no table holds it
_LISTED_FILE = re.compile(rf'"?(.+(?:{IMAGE_EXTENSION}))"?\s+(\S.*)', re.I)
_LISTED_NAME = re.compile(r"(\S+)\s+(\d+)")


def read_delimited(path: Path, text: str, encoding: str) -> Sheet:
    """The delimiter is the one that makes most sense of the top of the file."""
    starts = [(start, each) for each in DELIMITERS if (start := find_start(_top(text[: 1 << 20], each)))]
    if not starts:
        return sheet_of_lines(path, [], _listed(path, text), encoding)
    start, delimiter = min(starts, key=lambda pair: pair[0].doubt)
    try:
        lines = list(_split_lines(text, delimiter))
    except csv.Error as error:
        raise InputError(f"{place(path, error.args[0])} opens a quote and never closes it; mend it") from None
    return sheet_of_lines(path, start.header, lines[start.position :], encoding)


def _split_lines(text: str, delimiter: str) -> Iterator[Line]:
    """The rows that are not empty. Raises `csv.Error`, with the line, at a quote that is never closed."""
    reader = csv.reader(io.StringIO(f"{text}\n{_END}"), delimiter=delimiter, skipinitialspace=True)
    number = 1
    try:
        for row in reader:
            if row and row[-1].endswith(_END):
                if row != [_END]:
                    raise csv.Error
            elif any(cells := [from_spreadsheet_text(cell.strip()) for cell in row]):
                yield number, cells
            number = reader.line_num + 1
    except csv.Error:
        raise csv.Error(number) from None


def _top(text: str, delimiter: str) -> list[Line]:
    lines = []
    with suppress(csv.Error):
        for line in itertools.islice(_split_lines(text, delimiter), MOST_LINES_ABOVE_HEADER):
            lines.append(line)
    return lines


def _listed(path: Path, text: str) -> list[Line]:
    """Lines of a path, which may hold spaces, then a space and the label."""
    lines = [(number, line.strip()) for number, line in enumerate(text.split("\n"), 1) if line.strip()]
    top = [line for _, line in lines[:MOST_LINES_ABOVE_HEADER]]
    start = next((position for position, line in enumerate(top) if _match_listed(line, bare=False)), None)
    if start is None and not (top and all(_match_listed(line) for line in top)):
        raise NoTable(
            f"'{path}' has no columns 'path' and 'label'; put those names above its files and their "
            "classes, and save it as CSV"
        )
    found = []
    for number, line in lines[start:]:
        written, label = match.groups() if (match := _match_listed(line)) else (line, "")
        indices = label.split()
        found.append((number, [written, *(indices if all(map(str.isdigit, indices)) else [label])]))
    return found


def _match_listed(line: str, bare: bool = True) -> re.Match[str] | None:
    return _LISTED_FILE.fullmatch(line) or (_LISTED_NAME.fullmatch(line) if bare else None)
