"""Where the table starts among the lines of a CSV file or a worksheet, which may have a title above it."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from adapt.errors import InputError
from adapt.images.datasets.columns import LABEL_HEADINGS, PATH_HEADINGS, headed
from adapt.images.datasets.names import SPLIT, names_an_image
from adapt.images.datasets.sheet import Line, Sheet, place

MOST_LINES_ABOVE_HEADER = 100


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


def sheet_of_lines(path: Path, header: list[str], lines: list[Line], encoding: str = "utf-8") -> Sheet:
    lines = [line for line in lines if line[1] != header]  # joined files repeat their header
    if not header and any(any(cells[2:]) for _, cells in lines):
        lines = [(number, cells[1:] if _starts_with_split(cells) else cells) for number, cells in lines]
    width = len(header) or 2
    for number, cells in lines:
        if any(cells[width:]):
            raise InputError(
                f"{place(path, number)} has more than {width} cells, so perhaps several labels; give "
                "each image one label, name every column in a header, and quote a name that has a comma"
            )
        cells += [""] * (width - len(cells))
    return Sheet(path, header, lines, encoding)


def _is_header(cells: list[str]) -> bool:
    named = sum(map(bool, cells)) > 1 and headed(cells, PATH_HEADINGS)
    return bool(named) and not any(map(names_an_image, cells))


def _starts_with_split(cells: list[str]) -> bool:
    """As the lines of Google Cloud's manifests may."""
    is_split = cells[0].casefold() in ("", "unassigned") or SPLIT.fullmatch(cells[0])
    return bool(is_split) and any(map(names_an_image, cells[1:2]))
