"""One reader for each format of labels. The content of a file picks the reader, whatever its name."""

import os
from pathlib import Path

from adapt.errors import InputError
from adapt.images.datasets.archives import refuse_archive
from adapt.images.datasets.readers.cvat import read_cvat
from adapt.images.datasets.readers.delimited import read_delimited
from adapt.images.datasets.readers.json_files import is_json, read_json
from adapt.images.datasets.readers.parquet import is_parquet, read_parquet
from adapt.images.datasets.readers.text import decode_text
from adapt.images.datasets.readers.workbook import is_workbook, read_workbook
from adapt.images.datasets.sheet import WORKBOOKS, NoTable, Sheet

MOST_BYTES = 128 << 20
# The extensions of the files that are looked at, when labels are searched for in a folder.
TEXT_TABLES = (".csv", ".tsv", ".txt", ".tab", ".lst")
LABEL_FILES = (*TEXT_TABLES, *WORKBOOKS, ".json", ".jsonl", ".ndjson", ".manifest", ".xml", ".parquet")


def read_sheet(path: Path) -> Sheet:
    if is_parquet(path):  # which may be far larger, since it may hold the images
        return read_parquet(path)
    content = _content(path)
    if is_workbook(path, content):
        return read_workbook(path, content)
    refuse_archive(path)
    text, encoding = decode_text(path, content)
    if not text or text.isspace():
        raise NoTable(f"'{path}' is empty; export or save the labels again")
    if text[:1024].lstrip().startswith(("<?xml", "<!", "<annotation")):
        return read_cvat(path, text)
    return read_json(path, text, encoding) if is_json(path, text) else read_delimited(path, text, encoding)


def is_text_table(path: Path) -> bool:
    return path.suffix.lower() in TEXT_TABLES


def _content(path: Path) -> bytes:
    try:
        if path.stat().st_size > MOST_BYTES:
            refuse_archive(path)
            raise InputError(
                f"'{path}' is over {MOST_BYTES >> 20} MB, too large for a table of labels; "
                "keep only its columns of files and labels"
            )
        if not os.path.isfile(path):  # reading a pipe could wait for ever
            raise InputError(f"'{path}' is not a file; give a CSV file of labels")
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read '{path}' ({error.strerror}); check the path") from None
