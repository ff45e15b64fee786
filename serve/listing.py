"""The image files that a command line names."""

import os
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import TypeVar

from adapt.datasets import scan_images
from adapt.errors import InputError

Item = TypeVar("Item")
Paths = str | Path | Sequence[str | Path]


def files_at(paths: Paths) -> list[str]:
    """Each file that is named, and the images in each folder."""
    files = []
    for path in map(Path, [paths] if isinstance(paths, str | os.PathLike) else paths):
        if not os.path.exists(path):
            raise InputError(f"{path} does not exist. Name image files, or folders that hold them.")
        files += scan_images(path) if path.is_dir() else [str(path)]
    return files


def with_progress(items: Iterable[Item], description: str, total: int) -> Iterator[Item]:
    from rich.console import Console  # late, so that --help is quick
    from rich.progress import track

    console = Console(stderr=True)
    return iter(track(items, description, total, console=console, disable=not console.is_terminal))
