"""A table as lines for the terminal."""

from adapt.errors import printable


def aligned(table: list[list[str]]) -> list[str]:
    table = [list(map(printable, row)) for row in table]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in table]
