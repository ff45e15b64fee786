"""The image files that a command line names."""

import hashlib
import os
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import TypeVar

from adapt.errors import InputError
from adapt.images.datasets import scan_images

Item = TypeVar("Item")
Paths = str | Path | Sequence[str | Path]


def files_at(paths: Paths, part: tuple[int, int] = (1, 1)) -> list[str]:
    """Each file that is named, and the images in each folder; of those, the Ith of N parts."""
    index, parts = part
    if not 1 <= index <= parts:
        raise InputError(f"there is no part {index} of {parts}. Count the parts from 1, as in 1/4.")
    files = []
    for path in map(Path, [paths] if isinstance(paths, str | os.PathLike) else paths):
        if not os.path.exists(path):
            raise InputError(f"{path} does not exist. Name image files, or folders that hold them.")
        folder, found = (path, scan_images(path)) if path.is_dir() else (path.parent, [str(path)])
        files += [file for file in found if parts == 1 or _lot(file, folder) % parts == index - 1]
    return files


def _lot(file: str, folder: Path) -> int:
    """From the name within the folder alone, so that machines agree wherever and whenever they list it."""
    name = unicodedata.normalize("NFC", os.path.relpath(file, folder).replace(os.sep, "/"))
    return int.from_bytes(hashlib.sha256(os.fsencode(name)).digest())


def nothing_readable(count: int, file: str, error: str | None) -> InputError:
    return InputError(f"no image can be read, of {count:,} that were tried. The last is '{file}': {error}")


def with_progress(items: Iterable[Item], description: str, total: int) -> Iterator[Item]:
    from rich.console import Console  # late, so that --help is quick
    from rich.progress import track

    console = Console(stderr=True)
    return iter(track(items, description, total, console=console, disable=not console.is_terminal))
