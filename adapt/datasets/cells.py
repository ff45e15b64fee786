"""The text and the cells of a table, however a spreadsheet, an editor or a script saved it."""

import codecs
import csv
import io
import os
import re
from collections.abc import Iterator
from pathlib import Path

from adapt.datasets.archives import refuse_archive
from adapt.datasets.spreadsheet import from_spreadsheet_text
from adapt.errors import InputError

MOST_BYTES = 128 << 20
GLANCE_BYTES = 1 << 16
DELIMITERS = ",;\t|"
WORKBOOKS = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods", ".numbers")
GUESSED_ENCODING = "cp1252"  # Excel's plain CSV in the West

Line = tuple[int, list[str]]  # its number in the file, and its cells

_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),  # first, since UTF-16's mark begins one of these
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}
_END = "\uffff"  # no character, so no table holds it


def read_text(path: Path) -> tuple[str, str]:
    """The text, with plain line ends, and the encoding that it was read in."""
    content = _content(path)
    encoding = _encoding(content)
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        text = content.decode(encoding := GUESSED_ENCODING, errors="replace")
    if "\0" in text:
        raise InputError(f"'{path}' is not a folder, and no table of text; give the images' folder or a CSV")
    return text.replace("\r\n", "\n").replace("\r", "\n"), encoding


def first_words(path: Path) -> list[str]:
    """The cells at the top of a file, and the start of each line of a list, whatever the delimiter."""
    if not os.path.isfile(path) or not os.access(path, os.R_OK):
        return []
    with path.open("rb") as file:
        start = file.read(GLANCE_BYTES)
    texts = (start.decode(encoding, errors="replace") for encoding in (_encoding(start), GUESSED_ENCODING))
    cells = [cell.strip() for text in texts for cell in re.split(f'[{DELIMITERS}"\r\n]', text)]
    return cells + [cell.rpartition(" ")[0].rstrip() for cell in cells]


def split_lines(text: str, delimiter: str) -> Iterator[Line]:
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


def _content(path: Path) -> bytes:
    try:
        if path.stat().st_size > MOST_BYTES:
            refuse_archive(path)
            raise InputError(
                f"'{path}' is over {MOST_BYTES >> 20} MB, too large for a table of labels; "
                "keep only its columns of files and labels"
            )
        if not path.is_file():  # reading a pipe could wait for ever
            raise InputError(f"'{path}' is not a file; give a CSV file of labels")
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read '{path}' ({error.strerror}); check the path") from None
    packed = content.startswith(b"PK\x03\x04")
    named = path.suffix.lower() in WORKBOOKS
    if content.startswith(b"\xd0\xcf\x11\xe0") or (packed and (named or b"xl/workbook" in content)):
        raise InputError(
            f"'{path}' is an Excel or other workbook; save its sheet as CSV UTF-8, and give that"
        )
    refuse_archive(path)
    return content


def _encoding(content: bytes) -> str:
    for encoding, marks in _MARKS.items():
        if content.startswith(marks):
            return encoding
    even, odd = content[0:256:2].count(0), content[1:256:2].count(0)
    if bool(even) != bool(odd):  # UTF-16 with no mark: ASCII letters leave every other byte zero
        return "utf-16-be" if even else "utf-16-le"
    return "utf-8-sig"
