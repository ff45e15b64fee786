"""Files of decoded pixels on disk, shared by the processes of a machine, and kept within a bound."""

import atexit
import json
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO

from filelock import FileLock

from adapt.data.disk import cache_bound, cache_folder, require_room
from adapt.errors import InputError

NOTES_BYTES = 4096  # what the file beside each entry takes on most disks

Notes = dict[str, Any]

_in_use: set[Path] = set()  # other processes of this run may still be on their way to these


def open_entry(key: str, most_bytes: int, write: Callable[[BinaryIO], Notes]) -> tuple[BinaryIO, Notes]:
    """The file and what `write` noted of it. The first process to come writes it, and the others wait.

    An entry whose notes say `provisional` is not used again.
    """
    (folder := cache_folder() / "pixels").mkdir(mode=0o700, exist_ok=True)
    entry = folder / f"{key}.pixels"
    with _lock(entry):
        _in_use.add(entry)
        if (notes := _look_up(entry)) is None:
            _remove(entry)  # whoever still reads it keeps its content
            _trim(folder, room=most_bytes)
            require_room(folder, most_bytes)
            try:
                with entry.open("wb") as file:
                    notes = write(file)
                entry.with_suffix(".json").write_text(json.dumps(notes | {"checksum": _checksum(entry)}))
            except BaseException:
                _remove(entry)
                raise
        return entry.open("rb"), notes


def _look_up(entry: Path) -> Notes | None:
    with suppress(OSError, ValueError, KeyError, TypeError):
        notes = json.loads(entry.with_suffix(".json").read_bytes())
        if notes["checksum"] == _checksum(entry) and not notes.get("provisional"):
            entry.touch()  # the least recently used goes first
            return notes
    return None


def _checksum(entry: Path) -> int:
    value = 0
    with entry.open("rb") as file:
        while block := file.read(1 << 20):
            value = zlib.crc32(block, value)
    return value


def _trim(folder: Path, room: int) -> None:
    """Remove the oldest entries until `room` more bytes would fit."""
    sizes = {}
    for entry in folder.glob("*.pixels"):
        with suppress(FileNotFoundError):  # another process trims too
            status = entry.stat()
            sizes[status.st_mtime_ns, entry] = status.st_size + NOTES_BYTES
    excess = sum(sizes.values()) + room - cache_bound()
    for (_, entry), size in sorted(sizes.items()):
        if excess > 0 and entry not in _in_use:
            with suppress(OSError), _lock(entry).acquire(blocking=False):
                _remove(entry)
                excess -= size


@atexit.register
def _trim_at_exit() -> None:
    folders = {entry.parent for entry in _in_use}
    _in_use.clear()
    for folder in folders:
        with suppress(OSError, InputError):
            _trim(folder, room=0)


def _lock(entry: Path) -> FileLock:
    """A lock's file cannot safely be removed, so entries share a fixed number of them."""
    return FileLock(entry.with_name(f"{entry.name[:2]}.lock"))


def _remove(entry: Path) -> None:
    entry.with_suffix(".json").unlink(missing_ok=True)
    entry.unlink(missing_ok=True)
