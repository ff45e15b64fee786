"""Which column of a table names the files, and which give their labels."""

import re
from pathlib import Path

from adapt.datasets.cells import Line
from adapt.datasets.walking import named_as_image
from adapt.errors import InputError, listed

# Headings without their case and punctuation. An earlier pattern wins over a later one.
PATH_HEADINGS = (
    "path",
    "(file|image|img|rel(ative)?|full)paths?",
    "(image|img)?file(name)?s?|fname|(image|img|photo|picture)(name)?s?",
    "(image|img|file|photo)id",
    "id(code)?|name",
)
LABEL_HEADINGS = ("label", "labels|(label|class|category)name", "class(es)?|category|target")
LINES_LOOKED_AT = 100

_TICKED = re.compile(r"1([.,]0*)?(e\+?0+)?|true", re.I)
_FLAG = re.compile(rf"{_TICKED.pattern}|0([.,]0*)?(e\+?0+)?|false|", re.I)


class NoTable(InputError):
    """The text is no table of images at all."""


def headed(header: list[str], patterns: tuple[str, ...], among: list[int] | None = None) -> list[int]:
    """The columns whose headings fit the first pattern that any fits."""
    names = {
        column: re.sub(r"[\W_]", "", header[column].casefold()) for column in among or range(len(header))
    }
    fitting = ([column for column, name in names.items() if re.fullmatch(each, name)] for each in patterns)
    return next(filter(None, fitting), [])


def file_column(path: Path, header: list[str], lines: list[Line]) -> int:
    top = [cells for _, cells in lines[:LINES_LOOKED_AT]]
    filled = [column for column in range(len(header) or 2) if any(named_as_image(row[column]) for row in top)]
    if not header:
        return filled[0] if filled else 0
    columns = headed(header, PATH_HEADINGS[:1]) or headed(header, PATH_HEADINGS, filled) or filled
    if len(columns) != 1:
        raise InputError(
            f"it is ambiguous which column of '{path}' names the images, of "
            f"{listed([header[column] for column in columns] or header)}; name that one, and no other, 'path'"
        )
    return columns[0]


def label_cells(path: Path, header: list[str], lines: list[Line], files: int) -> tuple[list[str], bool]:
    """Each line's label, and whether the table says that labels are what these are."""
    if not header:
        return [cells[1 - files] for _, cells in lines], True
    others = [column for column, heading in enumerate(header) if heading and column != files]
    others = [column for column in others if not re.fullmatch(r"Unnamed: \d+", header[column])]  # from pandas
    if not others:
        raise NoTable(f"'{path}' has no column of labels; add one named 'label'")
    named = headed(header, LABEL_HEADINGS, others)
    if not headed(header, LABEL_HEADINGS[:1], others):
        labels = _one_hot(path, header, lines, others, has_rival=bool(named))
        if labels is not None:
            return labels, True
    if len(columns := named or others) > 1:
        raise InputError(
            f"it is ambiguous which column of '{path}' holds the labels, of "
            f"{listed([header[column] for column in columns], 10)}; name that one, and no other, 'label'"
        )
    return [cells[columns[0]] for _, cells in lines], bool(named)


def _one_hot(
    path: Path, header: list[str], lines: list[Line], others: list[int], has_rival: bool
) -> list[str] | None:
    """None unless columns of 0 and 1 are the labels. Beside other columns, they must tick each line once."""
    odd = {column: [line for line in lines if not _FLAG.fullmatch(line[1][column])] for column in others}
    flags = [column for column in others if not odd[column]]
    is_all = not has_rival and len(others) > 1 and all(2 * len(each) < len(lines) for each in odd.values())
    if is_all and flags != others:
        column = next(column for column in others if odd[column])
        number, cells = odd[column][0]
        raise InputError(
            f"line {number} of '{path}' has '{cells[column]}' under '{header[column]}', where a one-hot "
            "table has 0 or 1; mend that line, or name the column of the labels 'label'"
        )
    ticked = [[header[column] for column in flags if _TICKED.fullmatch(cells[column])] for _, cells in lines]
    if not is_all and (len(flags) < 2 or any(len(names) != 1 for names in ticked)):
        return None
    for (number, _), names in zip(lines, ticked, strict=True):
        if len(names) > 1:
            raise several_labels(path, number, names)
    return ["".join(names) for names in ticked]


def several_labels(path: Path, line: int, labels: list[str]) -> InputError:
    return InputError(
        f"line {line} of '{path}' gives an image several labels ({listed(labels)}), and a model gives each "
        "image one; keep one, or join them with _ into the name of one class"
    )
