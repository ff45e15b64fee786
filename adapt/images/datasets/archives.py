"""Know an archive, which must be unpacked before its images can be read."""

import os
import re

from adapt.errors import InputError

EXTENSIONS = (".zip", ".tar", ".tgz", ".gz", ".bz2", ".xz", ".zst", ".7z", ".rar")

_SIGNATURE = re.compile(
    rb"PK\x03\x04|\x1f\x8b|BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a|.{257}ustar[\0 ]", re.DOTALL
)


def refuse_archive(path: str | os.PathLike[str]) -> None:
    """Raise if `path` is an archive, by its first bytes."""
    if os.path.isfile(path) and os.access(path, os.R_OK):
        with open(path, "rb") as file:
            if _SIGNATURE.match(file.read(512)):
                raise InputError(f"'{os.fspath(path)}' is an archive; unpack it, and give what it holds")
