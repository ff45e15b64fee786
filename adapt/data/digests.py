"""What identifies a file: its place and its times, or else its content."""

import hashlib
import os
from collections.abc import Sequence

from adapt.data.store import computed_once


def stamp(path: str) -> bytes:
    """Changes whenever the file does."""
    try:
        status = os.stat(path)
        facts: object = status.st_size, status.st_mtime_ns, status.st_ctime_ns
    except OSError as error:
        facts = error.errno
    return hashlib.sha256(ascii((os.path.abspath(path), facts)).encode()).digest()


def file_digests(paths: Sequence[str]) -> list[str]:
    """Each file is read once on a machine. Unlike the pixels, these are the same for every network."""
    stamps = list(map(stamp, paths))
    by_stamp = dict(zip(stamps, paths, strict=True))
    found = dict(computed_once(stamps, lambda new: (_of_content(by_stamp[each]) for each in new)))
    return [found[each].hex() or _of_name(path) for each, path in zip(stamps, paths, strict=True)]


def file_digest(path: str) -> str:
    return _of_content(path).hex() or _of_name(path)


def _of_content(path: str) -> bytes:
    try:
        with open(path, "rb") as file:
            return hashlib.file_digest(file, "sha256").digest()
    except OSError:  # decoding reports it
        return b""


def _of_name(path: str) -> str:
    return hashlib.sha256(os.fsencode(path)).hexdigest()
