"""Parquet. Images inside it, as Hugging Face stores them, are written out to the user's cache folder."""

import hashlib
import json
import os
import re
import uuid
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from adapt.errors import InputError, listed
from adapt.images.datasets.cache import CACHE_VARIABLE, cache_folder
from adapt.images.datasets.columns import LABEL_HEADINGS, PATH_HEADINGS, headed
from adapt.images.datasets.sheet import Sheet, check_cells, place, sheet_of_records
from adapt.images.decoding import SIGNATURE_BYTES, identify

ROWS_AT_A_TIME = 32
# A file may unpack to this many bytes, and this many times its own size on top.
BYTES_ALLOWED, MOST_GROWTH = 256 << 20, 100


def is_parquet(path: Path) -> bool:
    if not (os.path.isfile(path) and os.access(path, os.R_OK)):
        return False
    with path.open("rb") as file:
        return file.read(5) == b"PAR1\x15" or path.suffix.lower() == ".parquet"


def holds_images(path: Path) -> bool:
    """Hugging Face's column of images may also give only their paths, with no bytes."""
    import pyarrow.parquet

    with suppress(pyarrow.ArrowException, OSError, ValueError), path.open("rb") as file:
        facts = pyarrow.parquet.read_metadata(file)
        return facts.num_rows > 0 and any(_has_bytes(facts, column) for column in range(facts.num_columns))
    return False


def _has_bytes(facts: Any, column: int) -> bool:
    kind, top = facts.schema.column(column), facts.row_group(0).column(column)
    is_empty = top.statistics is not None and top.statistics.null_count == top.num_values
    return (kind.physical_type, kind.logical_type.type) == ("BYTE_ARRAY", "NONE") and not is_empty


def read_parquet(path: Path) -> Sheet:
    import pyarrow.parquet

    try:
        with path.open("rb") as file:
            return _read(path, pyarrow.parquet.ParquetFile(file))
    except (pyarrow.ArrowException, OSError, ValueError, OverflowError) as error:
        raise InputError(f"'{path}' is no sound Parquet file ({error!s:.100}); download it again") from None


def _read(path: Path, file: Any) -> Sheet:
    schema = file.schema_arrow
    images, classes = _image_columns(schema), _class_names(schema)
    chosen = [images[column] for column in headed(images, PATH_HEADINGS)] or images
    if len(chosen) > 1:
        raise InputError(
            f"it is ambiguous which column of '{path}' holds the images, of {listed(chosen)}; keep one"
        )
    folder = _folder_for(path) if chosen else Path()
    columns = [name for name in schema.names if name in chosen or name not in images]
    records = []
    for number, record in enumerate(_rows(path, file, columns), 1):
        for name in classes.keys() & record.keys():
            record[name] = _class_name(record[name], classes[name], place(path, number))
        for name in chosen:
            record[name] = _unpack(record[name], folder / f"{number:08}")
        records.append((number, record))
    usual = [columns[column] for column in headed(columns, LABEL_HEADINGS)]
    labels = [name for name in columns if name in classes or name in usual] if classes else []
    return sheet_of_records(path, records, chosen[0] if chosen else None, labels)


def _rows(path: Path, file: Any, columns: list[str]) -> Iterator[dict[str, Any]]:
    """The sizes that the file states are checked first, and the real ones as it is read."""
    most, facts = BYTES_ALLOWED + MOST_GROWTH * path.stat().st_size, file.metadata
    too_large = InputError(f"'{path}' unpacks to over {most >> 20:,} MB, far beyond its size; save it again")
    groups = [facts.row_group(number) for number in range(facts.num_row_groups)]
    check_cells(path, sum(group.column(n).num_values for group in groups for n in range(group.num_columns)))
    if (stated := sum(group.total_byte_size for group in groups)) > most:
        raise too_large
    rows = min(ROWS_AT_A_TIME, most // max(1, stated))  # every row may repeat one large value
    for batch in file.iter_batches(rows, columns=columns, use_threads=False):
        if (most := most - batch.nbytes) < 0:
            raise too_large
        yield from batch.to_pylist()


def _image_columns(schema: Any) -> list[str]:
    """Those of bytes, alone or with a file's name."""
    return [each.name for each in schema if re.match(r"struct<.*\bbytes: |(large_)?binary", str(each.type))]


def _class_names(schema: Any) -> dict[str, list[str]]:
    """By column, the names that Hugging Face keeps for the numbers of classes."""
    with suppress(AttributeError, LookupError, TypeError, ValueError):
        features = json.loads(schema.metadata[b"huggingface"])["info"]["features"]
        return {name: list(facts["names"]) for name, facts in features.items() if "names" in facts}
    return {}


def _class_name(index: object, names: list[str], where: str) -> object:
    if not isinstance(index, int):
        return index
    if index >= len(names):
        raise InputError(f"{where} has the class {index}, of only {len(names)} names; save the file again")
    return names[index] if index >= 0 else None


def _folder_for(path: Path) -> Path:
    """By content, so that a moved file's images keep their paths and a changed one's do not."""
    with path.open("rb") as file:
        return cache_folder().absolute() / "unpacked" / hashlib.file_digest(file, "sha256").hexdigest()[:32]


def _unpack(cell: Any, stem: Path) -> str | None:
    """The path of a cell's image. Only harmless letters of its own name are kept."""
    content, name = (cell["bytes"], cell.get("path")) if isinstance(cell, dict) else (cell, None)
    if content is None:
        return name
    known = identify(content[:SIGNATURE_BYTES])
    own = re.sub(r"[^A-Za-z0-9_-]", "_", Path(str(name or "image")).stem)[-80:]
    path = Path(f"{stem}-{own}{known.extensions.split()[0] if known else ''}")
    try:
        if not path.is_file() or path.stat().st_size != len(content):
            path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            partial = path.with_name(f".{uuid.uuid4().hex}")  # other processes may be at the same image
            partial.write_bytes(content)
            partial.replace(path)
    except OSError as error:
        raise InputError(
            f"cannot write images into '{path.parent}' ({error.strerror}); "
            f"set {CACHE_VARIABLE} to another folder"
        ) from None
    return str(path)
