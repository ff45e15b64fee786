"""The cache: values on disk by key, each with a checksum. A fault in it costs time, and nothing else."""

import errno
import hashlib
import os
import shutil
import sqlite3
import time
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from itertools import islice
from pathlib import Path

from adapt.callback import note
from adapt.distributed import from_all_ranks, rank
from adapt.errors import InputError
from adapt.files import PRIVATE_FOLDER
from adapt.images.datasets import cache
from adapt.images.datasets.cache import CACHE_VARIABLE

FILE, PIXELS = "files.sqlite", "pixels.sqlite"
KEYS_PER_QUERY, VALUES_PER_MESSAGE = 500, 1024
SECONDS_BETWEEN_WRITES, SECONDS_TO_WAIT, BYTES_PER_WRITE = 5, 60, 32 << 20
SECONDS_FRESH = 3600  # an entry that was used so lately is not marked again
# These say nothing against the file's content.
PASSING_FAULTS = ("BUSY", "LOCKED", "READONLY", "FULL", "CANTOPEN", "IOERR", "PERM")

Entry = tuple[bytes, bytes]
BOUND_VARIABLE = "DWT_MEC_CACHE_GIGABYTES"
DEFAULT_GIGABYTES = 20


def computed_once(
    keys: Iterable[bytes],
    compute: Callable[[list[bytes]], Iterable[bytes]],
    together: bool = False,
    file: str = FILE,
) -> Iterator[Entry]:
    """Each key with its value, in any order. `compute` gets the keys that the store lacks.

    An empty value is not kept. With `together`, torchrun's processes share the work, so all must call.
    """
    with closing(Store(file)) as store:
        missing = dict.fromkeys(keys)
        for key, value in store.look_up(list(missing)):
            del missing[key]
            yield key, value
        own = _own_share(list(missing)) if together else list(missing)
        new: Iterator[Entry] = zip(own, compute(own) if own else (), strict=True)
        for key, value in _exchanged(new, len(own)) if together else new:
            if key in missing:
                store.add(key, value)
                yield key, value


class Store:
    """One pass over a file of the cache, from one thread. After a fault that may pass, it is left alone."""

    def __init__(self, file: str = FILE) -> None:
        self._file, self._has_spoken, self._is_usable = file, False, True
        self._database: sqlite3.Connection | None = None
        self._used, self._waiting = list[bytes](), dict[bytes, bytes]()
        self._waiting_bytes, self._written_at = 0, time.monotonic()

    def look_up(self, keys: Sequence[bytes]) -> Iterator[Entry]:
        """Those entries that are there, and sound. It only reads: their use is noted by the next write."""
        for start in range(0, len(keys), KEYS_PER_QUERY):
            asked, rows = keys[start : start + KEYS_PER_QUERY], []
            marks = ",".join("?" * len(asked))
            query = f"SELECT key, used < ?, checksum, value FROM entries WHERE key IN ({marks})"
            if self._is_usable:
                with self._surviving():
                    rows = self._open().execute(query, [time.time() - SECONDS_FRESH, *asked]).fetchall()
            sound = {key: value for key, _, checksum, value in rows if checksum == _checksum(key, value)}
            self._used += [key for key, is_stale, *_ in rows if is_stale]
            yield from ((key, sound[key]) for key in asked if key in sound)

    def add(self, key: bytes, value: bytes) -> None:
        """It is written soon, so that an interrupted run keeps its work."""
        if value:
            self._waiting[key] = value
            self._waiting_bytes += len(value)
        is_due = time.monotonic() - self._written_at > SECONDS_BETWEEN_WRITES
        if is_due or self._waiting_bytes > BYTES_PER_WRITE:
            self._write()

    def close(self) -> None:
        self._write()
        if self._database:
            self._database.close()

    def trim(self) -> None:
        with self._surviving(), closing(self._open()) as database, database:
            _evict(database)

    def _write(self) -> None:
        now = int(time.time())
        rows = [(key, now, _checksum(key, value), value) for key, value in self._waiting.items()]
        used = [(now, key) for key in self._used]
        self._used, self._waiting, self._waiting_bytes, self._written_at = [], {}, 0, time.monotonic()
        if used and self._database:
            with suppress(sqlite3.Error), self._database as database:
                database.execute("PRAGMA busy_timeout = 0")  # these notes are not worth a wait
                database.executemany("UPDATE entries SET used = ? WHERE key = ?", used)
            self._database.close()
            self._database = None
        if rows and self._is_usable:
            with self._surviving(), self._open() as database:
                database.executemany("INSERT OR REPLACE INTO entries VALUES (?, ?, ?, ?)", rows)
                if self._file != PIXELS:  # training reads those again and again, so they wait for its end
                    _evict(database)

    def _open(self) -> sqlite3.Connection:
        if self._database is None:
            if not (path := cache_folder() / self._file).exists():
                path.touch(0o600)
            self._database = sqlite3.connect(path, timeout=SECONDS_TO_WAIT)
            self._database.execute("PRAGMA synchronous = OFF")  # the checksums find what a crash has spoilt
            if not self._database.execute("SELECT 1 FROM sqlite_master WHERE name = 'by_use'").fetchall():
                self._database.executescript("""
                    PRAGMA auto_vacuum = FULL;
                    CREATE TABLE IF NOT EXISTS entries
                        (key BLOB PRIMARY KEY, used INT, checksum INT, value BLOB);
                    CREATE INDEX IF NOT EXISTS by_use ON entries (used);
                """)
        return self._database

    @contextmanager
    def _surviving(self) -> Iterator[None]:
        try:
            yield
        except (OSError, sqlite3.Error, UnicodeDecodeError) as error:  # SQLite may quote a damaged schema
            kind = getattr(error, "sqlite_errorname", "").removeprefix("SQLITE_")
            may_pass = isinstance(error, OSError) or kind.startswith(PASSING_FAULTS)
            is_damaged = self._is_usable = not may_pass
            if self._database:
                self._database.close()
            self._database = None
            if is_damaged:
                with suppress(OSError):
                    (cache_folder() / self._file).unlink()
            if not self._has_spoken:
                remedy = f"free some disk space, or set {CACHE_VARIABLE} to another folder"
                note(f"The cache cannot be used ({error}); {'it is made anew' if is_damaged else remedy}.")
            self._has_spoken = True


def _evict(database: sqlite3.Connection) -> None:
    """The least recently used go first, in proportion to the excess."""
    size = "SELECT (page_count - freelist_count) * page_size FROM pragma_page_count, pragma_freelist_count"
    while (taken := database.execute(f"{size}, pragma_page_size").fetchone()[0]) > cache_bound():
        count = database.execute("SELECT count(*) FROM entries").fetchone()[0]
        oldest = "SELECT rowid FROM entries ORDER BY used, rowid LIMIT ?"
        excess = 1 + int(count * (1 - cache_bound() / taken))
        if not database.execute(f"DELETE FROM entries WHERE rowid IN ({oldest})", [excess]).rowcount:
            return


def _checksum(key: object, value: object) -> int:
    """Damage can change a column's type too."""
    return zlib.crc32(value, zlib.crc32(key)) if isinstance(key, bytes) and isinstance(value, bytes) else -1


def _own_share(needed: list[bytes]) -> list[bytes]:
    """This process's part of what all need. Machines' caches differ, so a key goes to one that needs it."""
    needed_by: dict[bytes, list[int]] = {}
    for number, keys in enumerate(from_all_ranks(needed)):
        for key in keys:
            needed_by.setdefault(key, []).append(number)
    return [key for turn, (key, ranks) in enumerate(needed_by.items()) if ranks[turn % len(ranks)] == rank()]


def _exchanged(own: Iterator[Entry], count: int) -> Iterator[Entry]:
    """This process's `count` entries as they come, and those of the others from time to time."""
    for _ in range(0, max(from_all_ranks(count)), VALUES_PER_MESSAGE):
        sent = []
        for entry in islice(own, VALUES_PER_MESSAGE):
            sent.append(entry)
            yield entry
        for number, message in enumerate(from_all_ranks(sent)):
            yield from message if number != rank() else ()
    yield from own  # nothing is left, but its progress bar has yet to end


def cache_folder() -> Path:
    (folder := cache.cache_folder()).mkdir(PRIVATE_FOLDER, parents=True, exist_ok=True)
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
    return [found[each].hex() or file_digest(path) for each, path in zip(stamps, paths, strict=True)]


def file_digest(path: str) -> str:
    return _of_content(path).hex() or hashlib.sha256(os.fsencode(path)).hexdigest()


def _of_content(path: str) -> bytes:
    try:
        with open(path, "rb") as file:
            return hashlib.file_digest(file, "sha256").digest()
    except OSError:  # decoding reports it
        return b""
