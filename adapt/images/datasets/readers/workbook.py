"""A workbook of Excel or LibreOffice: the one worksheet that lists images."""

import io
import json
import subprocess
import sys
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from adapt.errors import InputError, listed
from adapt.images.datasets.names import names_an_image
from adapt.images.datasets.readers import workbook_cells
from adapt.images.datasets.readers.delimited import find_start, sheet_of_lines
from adapt.images.datasets.sheet import (
    WORKBOOKS,
    Line,
    NoTable,
    Sheet,
    as_text,
    check_size,
    from_spreadsheet_text,
)

MOST_SECONDS = 60
ZIP, OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


def is_workbook(path: Path, content: bytes) -> bool:
    if content.startswith(ZIP):
        return path.suffix.lower() in WORKBOOKS or b"xl/workbook" in content
    return content.startswith(OLD_EXCEL)


def read_workbook(path: Path, content: bytes) -> Sheet:
    tables = {}
    for name, lines in _worksheets(path, content).items():
        if start := find_start(lines):
            names_files = any(any(map(names_an_image, cells)) for _, cells in lines)
            tables[name] = (not names_files, start.doubt > 0), start.header, lines[start.position :]
    if not tables:
        raise NoTable(f"'{path}' has no sheet with the columns 'path' and 'label'; name its columns so")
    least_doubt = min(doubt for doubt, _, _ in tables.values())
    best, *rivals = [name for name in tables if tables[name][0] == least_doubt]
    if any(tables[name] != tables[best] for name in rivals):
        raise InputError(
            f"it is ambiguous which sheet of '{path}' holds the labels, of {listed([best, *rivals])}; "
            "save that one as a file of its own"
        )
    return sheet_of_lines(path, *tables[best][1:])


def _worksheets(path: Path, content: bytes) -> dict[str, list[Line]]:
    """Those that are not hidden, by name."""
    with suppress(zipfile.BadZipFile, ValueError, NotImplementedError):  # the reader will say what is wrong
        check_size(
            path, unpacked=sum(each.file_size for each in zipfile.ZipFile(io.BytesIO(content)).filelist)
        )
    command = [sys.executable, "-P", workbook_cells.__file__]
    try:
        done = subprocess.run(command, input=content, capture_output=True, timeout=MOST_SECONDS, check=True)
    except subprocess.SubprocessError:
        raise InputError(
            f"'{path}' is a workbook that is damaged, locked with a password, not of Excel or LibreOffice, "
            f"or too large for the limits of {workbook_cells.MOST_MEMORY >> 30} GB of memory and "
            f"{MOST_SECONDS} s; save its sheet as CSV UTF-8, and give that"
        ) from None
    sheets = json.loads(done.stdout)
    check_size(path, cells=sum(len(row) for rows in sheets.values() for _, row in rows))
    return {name: list(_lines(rows)) for name, rows in sheets.items()}


def _lines(rows: list[tuple[int, list[object]]]) -> Iterator[Line]:
    for number, row in rows:
        if any(cells := [from_spreadsheet_text(as_text(value)) for value in row]):
            yield number, cells
