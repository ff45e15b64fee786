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
from adapt.images.datasets.sheet import (
    MOST_UNPACKED_BYTES,
    Sheet,
    check_size,
    past_limit,
    place,
    sheet_of_records,
)
from adapt.images.decoding import SIGNATURE_BYTES, as_pointer, identify

ROWS_AT_A_TIME = 32
MOST_GROWTH = 100  # the images inside a file may unpack to this many times its size


def is_parquet(path: Path) -> bool:
    if not (os.path.isfile(path) and os.access(path, os.R_OK)):
        return False
    with path.open("rb") as file:
        start = file.read(SIGNATURE_BYTES)
    return start.startswith(b"PAR1\x15") or (path.suffix.lower() == ".parquet" and not as_pointer(start))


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
    except MemoryError:
        raise past_limit(path, f"{MOST_UNPACKED_BYTES >> 20} MB unpacked") from None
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
    for number, record in enumerate(_rows(path, file, columns, chosen), 1):
        for name in classes.keys() & record.keys():
            record[name] = _class_name(record[name], classes[name], place(path, number))
        for name in chosen:
            record[name] = _unpack(record[name], folder / f"{number:08}")
        records.append((number, record))
    usual = [columns[column] for column in headed(columns, LABEL_HEADINGS)]
    labels = [name for name in columns if name in classes or name in usual] if classes else []
    return sheet_of_records(path, records, chosen[0] if chosen else None, labels)


def _rows(path: Path, file: Any, columns: list[str], images: list[str]) -> Iterator[dict[str, Any]]:
    """The sizes that the file states are checked first, and the real ones as it is read."""
    facts, allowed = file.metadata, MOST_GROWTH * path.stat().st_size if images else 0
    groups = [facts.row_group(number) for number in range(facts.num_row_groups)]
    chunks = [(facts.schema.column(n), each.column(n)) for each in groups for n in range(each.num_columns)]
    stated = sum(max(each.total_uncompressed_size, kind.length * each.num_values) for kind, each in chunks)
    check_size(path, facts.num_rows, sum(each.num_values for _, each in chunks), stated - allowed)
    repeating = {
        kind.path
        for kind, each in chunks
        if kind.physical_type == "BYTE_ARRAY"
        and (kind.max_repetition_level or kind.logical_type.type == "STRING")
        if each.has_dictionary_page and "DELTA_BYTE_ARRAY" not in each.encodings
    }
    check_size(path, unpacked=sum(_unpacked_size(path, name) for name in repeating) - allowed)
    # Every row may repeat one large value.
    rows, text, pictures = min(ROWS_AT_A_TIME, (MOST_UNPACKED_BYTES + allowed) // max(1, stated)), 0, 0
    for batch in file.iter_batches(rows, columns=columns, use_threads=False):
        own = sum(batch[name].nbytes for name in images)
        text, pictures = text + batch.nbytes - own, pictures + own
        check_size(path, unpacked=max(text, pictures - allowed))
        for values in zip(*map(_values, batch.columns), strict=True):
            yield dict(zip(batch.schema.names, values, strict=True))


def _unpacked_size(path: Path, column: str) -> int:
    """Even one row may repeat a large value without end, so a column is measured while it is still packed."""
    import pyarrow.compute
    import pyarrow.parquet

    size = 0
    with path.open("rb") as file:
        packed = pyarrow.parquet.ParquetFile(file, read_dictionary=[column])
        for group in range(packed.num_row_groups):
            for batch in packed.iter_batches(row_groups=[group], columns=[column], use_threads=False):
                pending = batch.columns
                while pending:
                    if pyarrow.types.is_dictionary((values := pending.pop()).type):
                        lengths = pyarrow.compute.binary_length(values.dictionary)
                        size += lengths.take(values.indices).sum().as_py() or 0
                    elif pyarrow.types.is_struct(values.type):
                        pending += values.flatten()
                    elif hasattr(values, "values"):
                        pending.append(values.values)
    return size


def _values(column: Any) -> list[Any]:
    """Python cannot hold every time that Arrow can, such as one in nanoseconds, and no label is a time."""
    try:
        return list(column.to_pylist())
    except (ValueError, OverflowError, LookupError):
        if not re.search(r"(timestamp|duration|time\d+|date\d+)\[", str(column.type)):
            raise
        return [None] * len(column)


def _image_columns(schema: Any) -> list[str]:
    """Those of bytes, alone or with a file's name."""
    return [each.name for each in schema if re.match(r"struct<.*\bbytes: |(large_)?binary", str(each.type))]


def _class_names(schema: Any) -> dict[str, list[str]]:
    """By column, the names that Hugging Face keeps for the numbers of classes."""
    with suppress(AttributeError, LookupError, TypeError, ValueError):
        features = json.loads(schema.metadata[b"huggingface"])["info"]["features"]
        inner = {
            name: own[0] if isinstance(own, list) else own.get("feature", own)
            for name, own in features.items()
        }
        return {name: list(facts["names"]) for name, facts in inner.items() if "names" in facts}
    return {}


def _class_name(index: object, names: list[str], where: str) -> object:
    if isinstance(index, list):
        return [_class_name(each, names, where) for each in index]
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
