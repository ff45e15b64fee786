"""A program that takes a workbook on its standard input, and prints the cells of its sheets as JSON.

It runs apart, with bounded memory, because a few bytes of a workbook can ask the library for gigabytes.
"""

import io
import json
import sys
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

MOST_MEMORY = 1 << 30


def filled_rows(sheet: Any) -> Iterator[tuple[int, list[object]]]:
    """Each with its number. A cell that is merged downwards holds for every row that it spans."""
    rows, (top, left) = sheet.to_python(), sheet.start or (0, 0)
    for (first, column), (last, _) in sheet.merged_cell_ranges or ():
        if first >= top and 0 <= column - left < sheet.width:
            for row in rows[first - top + 1 : last - top + 1]:
                row[column - left] = rows[first - top][column - left]
    return ((number, row) for number, row in enumerate(rows, top + 1) if row.count("") < len(row))


def main() -> None:
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    with suppress(ImportError, ValueError, OSError):  # Windows has no such limit, and macOS refuses it
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_AS, (MOST_MEMORY, MOST_MEMORY))
    book = CalamineWorkbook.from_filelike(io.BytesIO(sys.stdin.buffer.read()))
    shown = (SheetTypeEnum.WorkSheet, SheetVisibleEnum.Visible)
    names = [sheet.name for sheet in book.sheets_metadata if (sheet.typ, sheet.visible) == shown]
    print(json.dumps({name: list(filled_rows(book.get_sheet_by_name(name))) for name in names}, default=str))


if __name__ == "__main__":
    main()
