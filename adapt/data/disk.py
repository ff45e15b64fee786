"""The cache folder, its bound, and the room that is left on its disk."""

import errno
import os
import shutil
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import IO

from adapt.errors import InputError
from adapt.files import PRIVATE_FOLDER
from adapt.images.datasets import cache

BOUND_VARIABLE = "DWT_MEC_CACHE_GIGABYTES"
DEFAULT_GIGABYTES = 20


def cache_folder() -> Path:
    folder = cache.cache_folder()
    folder.mkdir(PRIVATE_FOLDER, parents=True, exist_ok=True)
    return folder


def cache_bound() -> float:
    """In bytes, for the pixels and for the features, each by itself."""
    text = os.environ.get(BOUND_VARIABLE) or str(DEFAULT_GIGABYTES)
    with suppress(ValueError):
        if float(text) >= 0:
            return float(text) * 10**9
    raise InputError(f"{BOUND_VARIABLE} is '{text}'; set it to a number of gigabytes, 0 or more")


def require_room(folder: Path, size: int) -> None:
    """Before the work that would fill it."""
    if (free := shutil.disk_usage(folder).free) < size:
        sizes = f"{size / 1e9:,.1f} GB are needed, and {free / 1e9:,.1f} are free"
        raise OSError(errno.ENOSPC, sizes, str(folder))


def scratch_file(size: int) -> IO[bytes]:
    """It has no name, so none is left behind. The system's own folder comes second: it is often memory."""
    with suppress(OSError):
        require_room(cache_folder(), size)
        return tempfile.TemporaryFile(dir=cache_folder())
    require_room(Path(tempfile.gettempdir()), size)
    return tempfile.TemporaryFile()
