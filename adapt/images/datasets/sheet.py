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
MOST_ROWS, MOST_CELLS, MOST_UNPACKED_BYTES = 5_000_000, 20_000_000, 512 << 20
WORKBOOKS = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods", ".numbers")
ANNOTATIONS = "annotations of the image"  # a column that counts them, where several are joined in a line

Line = tuple[int, list[str]]  # its number in the file, and its cells
Record = tuple[int, Mapping[str, object]]  # its number in the file, and its values by name

_UNITS = {".json": "entry", ".xml": "image", ".parquet": "row"} | dict.fromkeys(WORKBOOKS, "row")
LONGEST_PYTHON_LIST = 1000

_LABEL_KEY = re.compile(r"choices|\w*labels|label|(display_|tag_)?name|tagName")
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
    check_size(path, len(records), len(header) * len(records))
    lines, size = [], 0
    for number, record in records:  # many may share one long value
        lines.append((number, cells := [as_text(record.get(name)) for name in header]))
        check_size(path, unpacked=(size := size + sum(map(len, cells))))
    return Sheet(path, header, lines, file_heading=file_heading, label_headings=list(label_headings))


def as_text(value: object) -> str:
    """A value as a CSV file would hold it, so a list becomes JSON."""
    if value is None:
        return ""
    if isinstance(value, list | dict):
        return json.dumps(value, ensure_ascii=False, default=str)
    return str(int(value) if isinstance(value, float) and value.is_integer() else value).strip()


def check_size(path: Path, rows: int = 0, cells: int = 0, unpacked: int = 0) -> None:
    """Readers call this before they spend the memory."""
    if rows > MOST_ROWS:
        raise past_limit(path, f"{MOST_ROWS:,} rows")
    if cells > MOST_CELLS:
        raise past_limit(path, f"{MOST_CELLS:,} cells")
    if unpacked > MOST_UNPACKED_BYTES:
        raise past_limit(path, f"{MOST_UNPACKED_BYTES >> 20} MB unpacked")


def past_limit(path: Path, limit: str) -> InputError:
    return InputError(
        f"'{path}' is past the limit of {limit} for a file of labels; keep only its columns of files and "
        "labels, or give it in parts"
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


def label_lists(cells: list[str]) -> list[tuple[str, ...]]:
    """Spark and Java write a list with no quotes. Only a whole column tells that from a name in brackets."""
    lists = {cell: labels_in(cell) for cell in set(cells)}
    if all(re.fullmatch(r"(\[.*\])?", cell) for cell in lists):
        lists |= {
            cell: tuple(filter(None, map(str.strip, cell[1:-1].split(","))))
            for cell, labels in lists.items()
            if labels == (cell,)
        }
    return [lists[cell] for cell in cells]


def labels_in(cell: str) -> tuple[str, ...]:
    """`cat` and `["cat"]` give cat, and `[]` nothing."""
    if cell.startswith(("[", "{", "('", "()")):
        with suppress(ValueError, RecursionError):  # a name such as [other]
            return tuple(dict.fromkeys(names_in(_parsed(cell))))
    return (cell,) if cell else ()


def names_in(value: object) -> list[str]:
    """The labels in a value, or in a list of them. An object is one of Label Studio's, or has a name."""
    if isinstance(value, list | tuple | set):
        return [name for each in value for name in names_in(each)]
    if not isinstance(value, dict):
        return [text] if (text := as_text(value)) else []
    if isinstance(picked := value.get("taxonomy", value.get("choices")), list):
        branches = [tuple(names_in(branch)) for branch in picked]  # a nested choice comes with its parents
        parents = {branch[:-1] for branch in branches}
        return [branch[-1] for branch in branches if branch and branch not in parents]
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
