"""The one rule for files: replace or remove only what we wrote and nobody has changed since, and only once
the new file is whole.

Each folder that we write to has a hidden ledger, with the kind and the digest of each file that we put there.
"""

import errno
import hashlib
import itertools
import os
import re
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path

import psutil
from filelock import FileLock

from adapt.errors import InputError

LEDGER = ".dwt-mec"
DIGITS_KEPT = 16  # of the digest by which a run or a model card remembers an image
PRIVATE_FILE, PRIVATE_FOLDER = 0o600, 0o700  # for whatever holds a user's images

# A file of one kind never replaces one of another, as predictions must not replace a run's weights.
Kind = str


def sha256_of(path: str | os.PathLike[str]) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def is_untouched(path: Path, kind: Kind) -> bool:
    """Whether we wrote the file, as this kind, and nobody has changed it since."""
    entries = _entries(path)
    return path.is_file() and entries.is_file() and _entry(path, kind) in entries.read_bytes()


def check_replaceable(path: Path, kind: Kind) -> None:
    """Call this before the slow work, so that a refusal is quick."""
    if path.is_dir():
        raise InputError(f"'{path}' is a folder; give the name of a file as --out")
    if path.is_file() and path.stat().st_size and not is_untouched(path, kind):
        raise InputError(
            f"'{path}' is kept, since this command did not write it, or it has been changed since; give "
            "another --out, or remove the file yourself"
        )


def free_name(wanted: Path, kind: Kind) -> Path:
    """For a sheet: NAME.csv, or NAME-2.csv if someone has written in that."""
    others = (wanted.with_stem(f"{wanted.stem}-{number}") for number in itertools.count(2))
    return next(
        each for each in itertools.chain([wanted], others) if not each.exists() or is_untouched(each, kind)
    )


def is_recorded(path: Path) -> bool:
    """Whether we have ever written a file of this name here."""
    return _entries(path).exists()


def record(path: Path, kind: Kind, content: Path | None = None) -> None:
    """Enter a file in the ledger. Older entries stay, so that one that was put back is still known."""
    (entries := _entries(path)).parent.mkdir(exist_ok=True)
    with entries.open("ab") as ledger:
        ledger.write(_entry(content or path, kind))


def put_in_place(draft: Path, path: Path, kind: Kind) -> None:
    """Give a whole draft, on the same disk, its name."""
    check_replaceable(path, kind)
    with draft.open("r+b") as file:
        os.fsync(file.fileno())
    record(path, kind, draft)  # first, so that the file is known whenever the process dies
    draft.replace(path.resolve())


@contextmanager
def drafting(path: Path, *, private: bool = False) -> Iterator[Path]:
    """An empty, hidden file beside `path`, which is removed unless it has been put in place."""
    draft = path.resolve().with_name(f".{os.getpid()}-{os.urandom(4).hex()}.partial")
    draft.touch(PRIVATE_FILE if private else 0o666, exist_ok=False)
    try:
        yield draft
    finally:
        draft.unlink(missing_ok=True)


def remove_drafts(folder: Path) -> None:
    """Those that a killed process has left."""
    for draft in folder.glob(".*-*.partial"):
        if (match := re.fullmatch(r"\.([0-9]+)-[0-9a-f]{8}\.partial", draft.name)) and not psutil.pid_exists(
            int(match[1])
        ):
            draft.unlink(missing_ok=True)


def write(path: Path, content: bytes, kind: Kind, *, private: bool = False) -> None:
    with drafting(path, private=private) as draft:
        draft.write_bytes(content)
        put_in_place(draft, path, kind)


def lock(path: Path, warn: Callable[[str], None]) -> AbstractContextManager[object]:
    """Taken at once, or else `filelock.Timeout` is raised. Some network drives have no locks."""
    try:
        return FileLock(path).acquire(blocking=False)
    except OSError as error:
        if error.errno not in (errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP, errno.ENOSYS, errno.EINVAL):
            raise
    warn(f"the drive of '{path.parent}' has no file locks, so a second command would not be kept out")
    return nullcontext()


def _entries(path: Path) -> Path:
    path = path.resolve()  # a link stays a link, and the rule holds for the file behind it
    return path.parent / LEDGER / f"{path.name}.sha256"


def _entry(path: Path, kind: Kind) -> bytes:
    return f"{sha256_of(path)} {kind}\n".encode()
