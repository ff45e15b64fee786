"""What every reader of labels gives, whatever the format: headings, lines, and the text of their cells."""

import ast
import json
import re
import warnings
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from adapt.errors import InputError
from adapt.images.decoding import EXTENSIONS

IMAGE_EXTENSION = "|".join(map(re.escape, EXTENSIONS))
MOST_CELLS = 20_000_000
WORKBOOKS = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods", ".numbers")

Line = tuple[int, list[str]]  # its number in the file, and its cells
Record = tuple[int, Mapping[str, object]]  # its number in the file, and its values by name

_UNITS = {".json": "entry", ".xml": "image", ".parquet": "row"} | dict.fromkeys(WORKBOOKS, "row")
LONGEST_PYTHON_LIST = 1000

_LABEL_KEY = re.compile(r"choices|\w*labels|label|(display_)?name")
# Leading apostrophes count too, so that the one we add can be told from a name's own.
_FORMULA = re.compile(r"['\s]*[=+\-@＝＋－＠\t\r\n]")
# Undecodable bytes, control characters that CSV cannot quote, and a backslash that would read as an escape.
_UNWRITABLE = re.compile(r"[\ud800-\udfff\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f]|\\(?=u[0-9a-f]{4})")
_ESCAPE = re.compile(r"\\u([0-9a-f]{4})")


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


def unreadable(path: Path, text: str, cause: str) -> InputError:
    """A file that names no image is no table, so that a search for labels passes over it."""
    kind = InputError if re.search(rf"({IMAGE_EXTENSION})\b", text, re.I) else NoTable
    return kind(
        f"'{path}' {cause}; export the labels again, or give a CSV file with the columns path and label"
    )


def plain_labels(cells: list[str]) -> list[str]:
    """Spark and Java write a list with no quotes. Only a whole column tells that from a name in brackets."""
    plain = {cell: plain_label(cell) for cell in set(cells)}
    if all(re.fullmatch(r"(\[[^,]*\])?", cell) for cell in plain):
        plain = {cell: label[1:-1].strip() if label == cell else label for cell, label in plain.items()}
    return [plain[cell] for cell in cells]


def plain_label(cell: str) -> str:
    """`["cat"]` gives cat, and `[]` nothing. Several labels stay a list, which is refused later."""
    if not cell.startswith(("[", "{", "('", "()")):
        return cell
    try:
        value = _parsed(cell)
        names = list(dict.fromkeys(names_in(value)))
    except (ValueError, RecursionError):
        return cell  # a name such as [other]
    return "".join(names) if len(names) < 2 else as_text(names)


def names_in(value: object) -> list[str]:
    """The labels in a value, or in a list of them. An object is one of Label Studio's, or has a name."""
    if isinstance(value, list | tuple | set):
        return [name for each in value for name in names_in(each)]
    if not isinstance(value, dict):
        return [text] if (text := as_text(value)) else []
    if isinstance(branches := value.get("taxonomy"), list):
        return names_in([branch[-1:] if isinstance(branch, list) else branch for branch in branches])
    return names_in([value[key] for key in value if _LABEL_KEY.fullmatch(str(key))])


def _parsed(cell: str) -> object:
    with suppress(ValueError):
        return json.loads(cell)
    if len(cell) <= LONGEST_PYTHON_LIST:
        with suppress(SyntaxError, TypeError, MemoryError), warnings.catch_warnings(action="ignore"):
            # As pandas writes a list. NumPy leaves out the commas, and Python would join the strings.
            return ast.literal_eval(re.sub(r"""(['"])\s+(['"])""", r"\1,\2", cell))
    raise ValueError(cell)


def spreadsheet_text(text: str) -> str:
    """A cell that encodes as UTF-8 and that no spreadsheet runs. An ordinary name stays as it is."""
    cell = _UNWRITABLE.sub(lambda match: f"\\u{ord(match[0]):04x}", text)
    return "'" + cell if _FORMULA.match(cell) else cell


def from_spreadsheet_text(cell: str) -> str:
    """The inverse of `spreadsheet_text`."""
    if _FORMULA.match(cell):
        cell = cell.removeprefix("'")
    return _ESCAPE.sub(lambda match: chr(int(match[1], 16)), cell)
