"""check.csv: a random sample of target images, in which a user confirms or corrects the model's labels."""

import codecs
import csv
import io
import os
import unicodedata
from collections.abc import Callable, Iterable
from pathlib import Path

from adapt.images import InputError, LabelledFolder, from_spreadsheet_text, spreadsheet_text

ROWS = 100
COLUMNS = ("path", "predicted", "label")
CONFIRMATIONS = ("yes", "y", "ok")
MOST_BYTES = 64 << 20


def sheet_content(paths: Iterable[str], predicted: Iterable[str]) -> bytes:
    """`label` starts empty, or a sheet that nobody has looked at would score 100%."""
    text = io.StringIO()
    rows = zip(map(os.path.abspath, paths), predicted, strict=True)
    csv.writer(text).writerows([COLUMNS, *((*map(spreadsheet_text, row), "") for row in rows)])
    return text.getvalue().encode("utf-8-sig")  # the mark tells Excel the encoding


def read_sheet(path: Path, classes: list[str]) -> LabelledFolder:
    """The rows that have a label, from a file as any spreadsheet saves it."""
    paths, labels = [], []
    for line, row in _rows(path):
        if not (written := row.get("label")):
            continue
        confirms = _class_named(written, classes) is None and written.casefold() in CONFIRMATIONS
        column = "predicted" if confirms else "label"
        label = _class_named(row.get(column, ""), classes)
        if label is None:
            raise InputError(
                f"line {line} of '{path}' has '{row.get(column, '')}' in the column '{column}', which "
                f"names no class; as the label, write one of: {', '.join(classes[:20])}"
            )
        image = path.parent / row.get("path", "")
        if not os.path.isfile(image):
            raise InputError(
                f"line {line} of '{path}' names '{image}', which is no file; mend the path. If its "
                "letters look wrong, save the sheet as CSV UTF-8"
            )
        paths.append(str(image))
        labels.append(label)
    if not paths:
        raise InputError(f"'{path}' has no labels yet; in the column 'label', write yes or the right class")
    return LabelledFolder(classes, paths, labels)


def _rows(path: Path) -> list[tuple[int, dict[str, str]]]:
    """The numbered rows below the header, which also tells the delimiter."""
    text = _text(path)
    for delimiter in ",;\t|":
        reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
        try:
            rows = [
                (reader.line_num, [from_spreadsheet_text(cell.strip()) for cell in row]) for row in reader
            ]
        except csv.Error:
            continue
        for position, (_, cells) in enumerate(rows):
            header = [cell.casefold() for cell in cells]
            if {"path", "label"} <= set(header):
                return [(line, dict(zip(header, row, strict=False))) for line, row in rows[position + 1 :]]
    raise InputError(
        f"'{path}' has no columns 'path' and 'label'; fill in a run's check.csv and save it as CSV"
    )


def _text(path: Path) -> str:
    if path.stat().st_size > MOST_BYTES:
        raise InputError(
            f"'{path}' is over {MOST_BYTES >> 20} MB, too large for a check sheet; give a folder"
        )
    content = path.read_bytes()
    try:
        return content.decode(
            "utf-16" if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"
        )
    except UnicodeDecodeError:
        # Excel's plain CSV in the West. A wrong guess names no file or class, so it cannot pass unnoticed.
        return content.decode("cp1252", errors="replace")


def _class_named(text: str, classes: list[str]) -> int | None:
    """Spreadsheets change case, and rewrite 007 as 7. Either is accepted where only one class fits."""
    spellings: list[Callable[[str], object]] = [str, str.casefold, _as_number]
    for spelling in spellings:
        wanted = spelling(unicodedata.normalize("NFC", text))
        fitting = [number for number, name in enumerate(classes) if spelling(name.strip()) == wanted]
        if len(fitting) == 1:
            return fitting[0]
    return None


def _as_number(text: str) -> float | str:
    try:
        return float(text.replace(",", "."))
    except ValueError:
        return text
