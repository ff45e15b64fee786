"""A CSV or TSV file, or a list of `path label` lines; and where a table starts, also in a worksheet."""

import csv
import io
import itertools
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from adapt.errors import InputError
from adapt.images.datasets.columns import LABEL_HEADINGS, PATH_HEADINGS, headed
from adapt.images.datasets.names import SPLIT, names_an_image
from adapt.images.datasets.sheet import (
    IMAGE_EXTENSION,
    Line,
    NoTable,
    Sheet,
    as_text,
    check_size,
    from_spreadsheet_text,
    place,
)

DELIMITERS = ",;\t|"
_END = "\uffff"  # no character, so no table holds it
_LISTED_FILE = re.compile(rf'"?(.+(?:{IMAGE_EXTENSION}))"?\s+(\S.*)', re.I)
_LISTED_NAME = re.compile(r"(\S+)\s+(\d+)")
_FRACTION = re.compile(r"\d*\.\d+")  # of a box, or a score
MOST_LINES_ABOVE_HEADER = 100
MOST_BLANK_COLUMNS = 64
OF_MANIFESTS = ["split", "path", "label"]


def read_delimited(path: Path, text: str) -> Sheet:
    """The delimiter is the one that makes most sense of the top of the file."""
    check_size(path, rows=text.count("\n"))
    csv.field_size_limit(max(len(text) + 2, csv.field_size_limit()))
    for each in DELIMITERS:  # a spreadsheet saves thousands of empty cells for a row that was formatted
        if (blanks := each * MOST_BLANK_COLUMNS) in text:
            lines_of_text = text.split("\n")
            text = "\n".join(
                line.rstrip(each) + blanks if line.endswith(blanks) else line for line in lines_of_text
            )
    check_size(path, cells=max(map(text.count, DELIMITERS)))
    starts = [(start, each) for each in DELIMITERS if (start := find_start(_top(text[: 1 << 20], each)))]
    if not starts:
        return sheet_of_lines(path, [], _listed(path, text))
    start, delimiter = min(starts, key=lambda pair: pair[0].doubt)
    try:
        lines = list(_split_lines(text, delimiter))
    except csv.Error as error:
        raise InputError(f"{place(path, error.args[0])} opens a quote and never closes it; mend it") from None
    return sheet_of_lines(path, start.header, lines[start.position :])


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


class Start(NamedTuple):
    doubt: int  # 0 for a header that names both the files and the labels
    header: list[str]
    position: int  # of the first line below it


def find_start(lines: list[Line]) -> Start | None:
    top = [cells for _, cells in lines[:MOST_LINES_ABOVE_HEADER]]
    signs: list[Callable[[list[str]], object]] = [
        lambda cells: _is_header(cells) and headed(cells, LABEL_HEADINGS),
        _is_header,
        lambda cells: len(cells) > 1 and any(map(names_an_image, cells)),
    ]
    for doubt, sign in enumerate(signs):
        for position, cells in enumerate(top):
            if not sign(cells):
                continue
            if _is_header(cells):
                return Start(doubt, cells, position + 1)
            above = top[position - 1] if position else []
            return Start(doubt, above if sum(map(bool, above)) > 1 else [], position)
    return None


def sheet_of_lines(path: Path, header: list[str], lines: list[Line]) -> Sheet:
    lines = [line for line in lines if line[1] != header]  # joined files repeat their header
    if not header and any(any(cells[2:]) and _starts_with_split(cells) for _, cells in lines):
        header = OF_MANIFESTS
        lines = [(number, cells if _starts_with_split(cells) else ["", *cells]) for number, cells in lines]
    if not header or header is OF_MANIFESTS:
        lines = _with_lists(lines, len(header) or 2)
    if header and not header[-1]:  # without the blank columns at the end
        rows = [header, *(cells for _, cells in lines)]
        header = header[: 1 + max(column for row in rows for column, cell in enumerate(row) if cell)]
    width = len(header) or 2
    check_size(path, len(lines), width * len(lines))
    for number, cells in lines:
        if any(cells[width:]):
            raise InputError(
                f"{place(path, number)} has more than {width} cells, so perhaps several labels; put "
                "those in one cell with ; between them, name every column in a header, and quote a name that "
                "has a comma"
            )
        cells[width:] = [""] * (width - len(cells))
    return Sheet(path, header, lines)


def _with_lists(lines: list[Line], width: int) -> list[Line]:
    """Lines of uneven length, with no header, list each image's labels. Even ones may have other columns."""
    lists = [list(filter(None, cells[width - 1 :])) for _, cells in lines]
    if len(set(map(len, lists)) - {0}) < 2 or any(_FRACTION.fullmatch(each) for own in lists for each in own):
        return lines
    return [(n, [*cells[: width - 1], as_text(own)]) for (n, cells), own in zip(lines, lists, strict=True)]


def _is_header(cells: list[str]) -> bool:
    named = sum(map(bool, cells)) > 1 and headed(cells, PATH_HEADINGS)
    return bool(named) and not any(map(names_an_image, cells))


def _starts_with_split(cells: list[str]) -> bool:
    """As the lines of Google Cloud's manifests may."""
    is_split = cells[0].casefold() in ("", "unassigned") or SPLIT.fullmatch(cells[0])
    return bool(is_split) and any(map(names_an_image, cells[1:2]))
