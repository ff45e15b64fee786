"""One reader for each format of labels. The content of a file picks the reader, whatever its name."""

import math
import os
import re
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from adapt.errors import InputError
from adapt.images.datasets.readers.cvat import is_xml, read_cvat
from adapt.images.datasets.readers.delimited import read_delimited
from adapt.images.datasets.readers.json_files import is_json, read_json
from adapt.images.datasets.readers.parquet import holds_images, is_parquet, read_parquet
from adapt.images.datasets.readers.workbook import is_workbook, read_workbook
from adapt.images.datasets.sheet import WORKBOOKS, NoTable, Sheet, check_size, past_limit
from adapt.images.datasets.tree import refuse_archive
from adapt.images.decoding import SIGNATURE_BYTES, as_pointer

MOST_BYTES = 128 << 20
# The extensions of the files that are looked at, when labels are searched for in a folder.
TEXT_TABLES = (".csv", ".tsv", ".txt", ".tab", ".lst")
LABEL_FILES = (*TEXT_TABLES, *WORKBOOKS, ".json", ".jsonl", ".ndjson", ".manifest", ".xml", ".parquet")
GUESSED_ENCODING = "cp1252"  # Excel's plain CSV in the West
ENCODINGS = ["utf_8", GUESSED_ENCODING, "utf_16", "utf_16_le", "utf_16_be", "utf_32"]


def read_sheet(path: Path) -> Sheet:
    if is_parquet(path):  # which may be far larger, since it may hold the images
        return read_parquet(path)
    content = read_bytes(path)
    if is_workbook(path, content):
        return read_workbook(path, content)
    refuse_archive(path)
    if pointer := as_pointer(content[:SIGNATURE_BYTES]):
        raise InputError(f"'{path}' is {pointer}")
    check_size(path, rows=max(content.count(b"\n"), content.count(b"\r")) * is_text_table(path))
    if not (decoded := decode_text(content)):
        raise NoTable(
            f"'{path}' is not a folder, and no table of text; give the images' folder or a CSV in UTF-8"
        )
    text, encoding = decoded
    if not text or text.isspace():
        raise NoTable(f"'{path}' is empty; export or save the labels again")
    read = read_cvat if is_xml(text) else read_json if is_json(path, text) else read_delimited
    return replace(read(path, text), encoding=encoding)


def check_readable(given: Iterable[str | os.PathLike[str] | None]) -> None:
    """Commands call this before they import torch, so that a file past a limit is refused at once."""
    for path in (Path(os.path.expanduser(each)) for each in given if each):
        if os.path.isfile(path) and not (path.stat().st_size > MOST_BYTES and holds_images(path)):
            read_sheet(path)


def is_text_table(path: Path) -> bool:
    return path.suffix.lower() in TEXT_TABLES


def read_bytes(path: Path) -> bytes:
    try:
        if path.stat().st_size > MOST_BYTES:
            refuse_archive(path)
            raise past_limit(path, f"{MOST_BYTES >> 20} MB")
        if not os.path.isfile(path):  # reading a pipe could wait for ever
            raise InputError(f"'{path}' is not a file; give a CSV file of labels")
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read '{path}' ({error.strerror}); check the path") from None


def decode_text(content: bytes) -> tuple[str, str] | None:
    """The text, with plain line ends, and its encoding. None if it is no text."""
    from charset_normalizer import from_bytes  # a server imports this package, and reads no text

    fits = from_bytes(content, cp_isolation=ENCODINGS, threshold=math.inf, preemptive_behaviour=False)
    texts = [(re.sub("\r\n?", "\n", str(fit)), fit.encoding) for fit in fits if "\0" not in str(fit)]
    # The library's own ranking is made for prose, and fails on short tables. A wrong fit adds odd letters.
    return min(texts, key=lambda fit: len(fit[0]) - len(fit[0].encode("ascii", "ignore")), default=None)
