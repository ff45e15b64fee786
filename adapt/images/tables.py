"""Which file has which label, in a CSV or TSV file, a one-hot table or a list of `path index` lines."""

import csv
import itertools
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from adapt.errors import InputError, listed
from adapt.images.cells import DELIMITERS, Line, read_text, split_lines
from adapt.images.formats import EXTENSIONS
from adapt.images.walking import named_as_image

# Headings without their case and punctuation. An earlier pattern wins over a later one.
PATH_HEADINGS = (
    "path",
    "(file|image|img|rel(ative)?|full)paths?",
    "(image|img)?file(name)?s?|fname|(image|img|photo|picture)(name)?s?",
    "(image|img|file|photo)id",
    "id(code)?|name",
)
LABEL_HEADINGS = ("label", "labels|(label|class|category)name", "class(es)?|category|target")
MOST_LINES_ABOVE_HEADER = 100

_FLAGS = dict.fromkeys(("", "0", "0.0", "0,0", "0.00", "0,00", "false"), False)
_FLAGS |= dict.fromkeys(("1", "1.0", "1,0", "1.00", "1,00", "true"), True)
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


class NoTable(InputError):
    """The text is no table of images at all."""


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
    files = _file_column(path, header, lines)
    labels, says_labels = _labels(path, header, lines, files)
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
        lambda cells: _is_header(cells) and _headed(cells, LABEL_HEADINGS),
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
    named = sum(map(bool, cells)) > 1 and _headed(cells, PATH_HEADINGS)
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


def _headed(header: list[str], patterns: tuple[str, ...], among: list[int] | None = None) -> list[int]:
    """The columns whose headings fit the first pattern that any fits."""
    names = {
        column: re.sub(r"[\W_]", "", header[column].casefold()) for column in among or range(len(header))
    }
    fitting = ([column for column, name in names.items() if re.fullmatch(each, name)] for each in patterns)
    return next(filter(None, fitting), [])


def _file_column(path: Path, header: list[str], lines: list[Line]) -> int:
    top = [cells for _, cells in lines[:MOST_LINES_ABOVE_HEADER]]
    filled = [column for column in range(len(header) or 2) if any(named_as_image(row[column]) for row in top)]
    if not header:
        return filled[0] if filled else 0
    columns = _headed(header, PATH_HEADINGS[:1]) or _headed(header, PATH_HEADINGS, filled) or filled
    if len(columns) != 1:
        raise InputError(
            f"it is ambiguous which column of '{path}' names the images, of "
            f"{listed([header[column] for column in columns] or header)}; name that one, and no other, 'path'"
        )
    return columns[0]


def _labels(path: Path, header: list[str], lines: list[Line], files: int) -> tuple[list[str], bool]:
    """Each line's label, and whether the table says that labels are what these are."""
    if not header:
        return [cells[1 - files] for _, cells in lines], True
    others = [column for column, heading in enumerate(header) if heading and column != files]
    others = [column for column in others if not re.fullmatch(r"Unnamed: \d+", header[column])]  # from pandas
    if not others:
        raise NoTable(f"'{path}' has no column of labels; add one named 'label'")
    named = _headed(header, LABEL_HEADINGS, others)
    flags = [column for column in others if all(cells[column].lower() in _FLAGS for _, cells in lines)]
    if len(flags) > 1 and not _headed(header, LABEL_HEADINGS[:1], others):
        ticked = [[header[column] for column in flags if _FLAGS[cells[column].lower()]] for _, cells in lines]
        if (not named and flags == others) or all(len(names) == 1 for names in ticked):
            for (number, _), names in zip(lines, ticked, strict=True):
                if len(names) > 1:
                    raise several_labels(path, number, names)
            return ["".join(names) for names in ticked], True
    if len(columns := named or others) > 1:
        raise InputError(
            f"it is ambiguous which column of '{path}' holds the labels, of "
            f"{listed([header[column] for column in columns], 10)}; name that one, and no other, 'label'"
        )
    return [cells[columns[0]] for _, cells in lines], bool(named)


def several_labels(path: Path, line: int, labels: list[str]) -> InputError:
    return InputError(
        f"line {line} of '{path}' gives an image several labels ({listed(labels)}), and a model gives each "
        "image one; keep one, or join them with _ into the name of one class"
    )
