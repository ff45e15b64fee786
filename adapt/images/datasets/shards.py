"""A data set that lies in Parquet files with its images inside, as Hugging Face publishes them."""

import os
import re
from dataclasses import replace
from pathlib import Path

from adapt.errors import InputError, listed
from adapt.images.datasets.readers.parquet import holds_images
from adapt.images.datasets.tables import Table, read_table
from adapt.images.datasets.walking import Warn, entries_if_any, is_folder

DEEPEST_SHARD = 2

_NUMBERING = re.compile(r"[_-]?\d+(-of-\d+.*)?$")


def read_shards(root: str, label_column: str | None) -> Table | None:
    """The Parquet files in or below `root` as one table, unless they are of several splits."""
    shards = list(filter(holds_images, _parquet_files(root, DEEPEST_SHARD)))
    if len(splits := sorted(set(map(_pattern, shards)))) > 1:
        example = next((shard for shard in shards if "train" in os.path.relpath(shard, root)), shards[0])
        raise InputError(
            f"'{root}' holds the Parquet files of several splits ({listed(list(map(str, splits)))}); give "
            f"one file, such as '{example}', or a folder that holds the files of one split"
        )
    tables = [read_table(shard, label_column) for shard in shards]
    if len(tables) < 2:
        return tables[0] if tables else None
    rows = (row for table in tables for row in table.rows)
    return replace(tables[0], path=splits[0], rows=[row._replace(line=n) for n, row in enumerate(rows, 1)])


def mention_other_shards(path: Path, warn: Warn) -> None:
    if re.search(r"\d-of-0*([2-9]|[1-9]\d).*\.parquet$", path.name):
        warn(f"'{path}' is one file of several; to use them all, give a folder that holds those of one split")


def _pattern(shard: Path) -> Path:
    return shard.with_name(f"{_NUMBERING.sub('', shard.stem)}*.parquet")


def _parquet_files(folder: str, depth: int) -> list[Path]:
    found = []
    for entry in entries_if_any(folder):
        if is_folder(entry):
            found += _parquet_files(entry.path, depth - 1) if depth else []
        elif entry.name.lower().endswith(".parquet") and os.path.isfile(entry.path):
            found.append(Path(entry.path))
    return sorted(found)
