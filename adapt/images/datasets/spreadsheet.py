"""Keep a file or class name plain text in a CSV cell, and get the name back."""

import re

# Leading apostrophes count too, so that the one we add can be told from a name's own.
_FORMULA = re.compile(r"['\s]*[=+\-@＝＋－＠\t\r\n]")
# Undecodable bytes, control characters that CSV cannot quote, and a backslash that would read as an escape.
_UNWRITABLE = re.compile(r"[\ud800-\udfff\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f]|\\(?=u[0-9a-f]{4})")
_ESCAPE = re.compile(r"\\u([0-9a-f]{4})")


def spreadsheet_text(text: str) -> str:
    """A cell that encodes as UTF-8 and that no spreadsheet runs. An ordinary name stays as it is."""
    cell = _UNWRITABLE.sub(lambda match: f"\\u{ord(match[0]):04x}", text)
    return "'" + cell if _FORMULA.match(cell) else cell


def from_spreadsheet_text(cell: str) -> str:
    """The inverse of `spreadsheet_text`."""
    if _FORMULA.match(cell):
        cell = cell.removeprefix("'")
    return _ESCAPE.sub(lambda match: chr(int(match[1], 16)), cell)
