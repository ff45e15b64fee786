"""Which file has which label, in a CSV or TSV file, a one-hot table or a list of `path index` lines."""

import csv
import itertools
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from adapt.datasets.cells import DELIMITERS, Line, read_text, split_lines
from adapt.datasets.columns import LABEL_HEADINGS, PATH_HEADINGS, NoTable, file_column, headed, label_cells
from adapt.datasets.walking import named_as_image
from adapt.errors import InputError
from adapt.images.formats import EXTENSIONS

MOST_LINES_ABOVE_HEADER = 100

_LISTED_FILE = re.compile(rf'"?(.+(?:{"|".join(map(re.escape, EXTENSIONS))}))"?\s+(\S.*)', re.I)
_LISTED_NAME = re.compile(r"(\S+)\s+(\d+)")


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
    says_labels: bool  # by a heading or by its form, rather than by having just one other column


def read_table(path: Path) -> Table:
    text, encoding = read_text(path)
    header, lines = _delimited(path, text) or ([], _listed(path, text))
    width = len(header) or 2
    for number, cells in lines:
        if any(cells[width:]):
            raise InputError(
                f"line {number} of '{path}' has more than {width} cells, so perhaps several labels; give "
                "each image one label, name every column in a header, and quote a name that has a comma"
            )
        cells += [""] * (width - len(cells))
    files = file_column(path, header, lines)
    labels, says_labels = label_cells(path, header, lines, files)
    headings = [heading.casefold() for heading in header]
    rows = [
        Row(number, cells[files], label, dict(zip(headings, cells, strict=False)))
        for (number, cells), label in zip(lines, labels, strict=True)
    ]
    return Table(path, rows, encoding, bool(header), says_labels)


def _delimited(path: Path, text: str) -> tuple[list[str], list[Line]] | None:
    """The header, if any, and the lines below it. What makes sense of the top tells the delimiter."""
    tops = {delimiter: _top(text[: 1 << 20], delimiter) for delimiter in DELIMITERS}
    signs: list[Callable[[list[str]], object]] = [
        lambda cells: _is_header(cells) and headed(cells, LABEL_HEADINGS),
        _is_header,
        lambda cells: len(cells) > 1 and any(map(named_as_image, cells)),
    ]
    for sign, (delimiter, top) in itertools.product(signs, tops.items()):
        start = next((position for position, cells in enumerate(top) if sign(cells)), None)
        if start is None:
            continue
        if _is_header(top[start]):
            header, start = top[start], start + 1
        else:
            header = top[start - 1] if start and sum(map(bool, top[start - 1])) > 1 else []
        try:
            lines = list(split_lines(text, delimiter))[start:]
        except csv.Error as error:
            raise InputError(f"line {error} of '{path}' opens a quote and never closes it; mend it") from None
        return header, [line for line in lines if line[1] != header]  # joined files repeat their header
    return None


def _top(text: str, delimiter: str) -> list[list[str]]:
    rows = []
    with suppress(csv.Error):
        for _, cells in itertools.islice(split_lines(text, delimiter), MOST_LINES_ABOVE_HEADER):
            rows.append(cells)
    return rows


def _is_header(cells: list[str]) -> bool:
    named = sum(map(bool, cells)) > 1 and headed(cells, PATH_HEADINGS)
    return bool(named) and not any(map(named_as_image, cells))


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
