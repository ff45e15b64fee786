"""The text of a file, however a spreadsheet, an editor or a script saved it."""

import codecs
import os
import re
from contextlib import suppress
from pathlib import Path

from adapt.errors import InputError
from adapt.images.datasets.sheet import NoTable
from adapt.images.formats import EXTENSIONS

GLANCE_BYTES = 1 << 16
DELIMITERS = ",;\t|"
GUESSED_ENCODING = "cp1252"  # Excel's plain CSV in the West
IMAGE_EXTENSION = "|".join(map(re.escape, EXTENSIONS))

_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),  # first, since UTF-16's mark begins one of these
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}


def decode_text(path: Path, content: bytes) -> tuple[str, str]:
    """The text, with plain line ends, and the encoding that it was read in."""
    encoding = _encoding(content)
    try:
        text = content.decode(encoding)
    except UnicodeError:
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


def unreadable(path: Path, text: str, cause: str) -> InputError:
    """A file that names no image is no table, so that a search for labels passes over it."""
    kind = InputError if re.search(rf"({IMAGE_EXTENSION})\b", text, re.I) else NoTable
    return kind(
        f"'{path}' {cause}; export the labels again, or give a CSV file with the columns path and label"
    )


def _encoding(content: bytes) -> str:
    for encoding, marks in _MARKS.items():
        if content.startswith(marks):
            return encoding
    even, odd = content[0:256:2].count(0), content[1:256:2].count(0)
    if bool(even) != bool(odd):  # UTF-16 with no mark: ASCII letters leave every other byte zero
        return "utf-16-be" if even else "utf-16-le"
    if declared := re.match(rb"""<\?xml [^>]{,40}encoding=["'](?!(?i:utf))([\w-]{1,20})""", content):
        with suppress(LookupError, UnicodeError):
            b"<".decode(encoding := declared[1].decode())
            return encoding
    return "utf-8-sig"
