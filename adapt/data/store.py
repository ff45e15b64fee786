"""Values on disk by key, each with a checksum. A fault in the store costs time, and nothing else."""

import sqlite3
import time
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from itertools import islice

from adapt.callback import note
from adapt.data.disk import cache_bound, cache_folder
from adapt.distributed import from_all_ranks, rank
from adapt.images.datasets.cache import CACHE_VARIABLE

FILE = "files.sqlite"
KEYS_PER_QUERY, VALUES_PER_MESSAGE = 500, 1024
SECONDS_BETWEEN_WRITES, SECONDS_TO_WAIT = 5, 60
SECONDS_FRESH = 3600  # an entry that was used so lately is not marked again
# These say nothing against the file's content.
PASSING_FAULTS = ("BUSY", "LOCKED", "READONLY", "FULL", "CANTOPEN", "IOERR", "PERM")

Entry = tuple[bytes, bytes]


def computed_once(
    keys: Iterable[bytes], compute: Callable[[list[bytes]], Iterable[bytes]], together: bool = False
) -> Iterator[Entry]:
    """Each key with its value, in any order. `compute` gets the keys that the store lacks.

    An empty value is not kept. With `together`, torchrun's processes share the work, so all must call.
    """
    with closing(Store()) as store:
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
    def __init__(self) -> None:
        self._database: sqlite3.Connection | None = None
        self._waiting, self._written_at, self._has_spoken = dict[bytes, bytes](), time.monotonic(), False

    def look_up(self, keys: Sequence[bytes]) -> Iterator[Entry]:
        """Those entries that are there, and sound."""
        now = int(time.time())
        for start in range(0, len(keys), KEYS_PER_QUERY):
            asked, rows = keys[start : start + KEYS_PER_QUERY], []
            where = f"WHERE key IN ({','.join('?' * len(asked))})"
            with self._surviving(), self._open() as database:
                rows = database.execute(f"SELECT key, checksum, value FROM entries {where}", asked).fetchall()
                marking = f"UPDATE entries SET used = ? {where} AND used < ?"
                database.execute(marking, [now, *asked, now - SECONDS_FRESH])
            sound = {key: value for key, checksum, value in rows if checksum == _checksum(key, value)}
            yield from ((key, sound[key]) for key in asked if key in sound)

    def add(self, key: bytes, value: bytes) -> None:
        """It is written soon, so that an interrupted run keeps its work."""
        if value:
            self._waiting[key] = value
        overdue = time.monotonic() - self._written_at > SECONDS_BETWEEN_WRITES
        if overdue or len(self._waiting) >= VALUES_PER_MESSAGE:
            self._write()

    def close(self) -> None:
        self._write()
        if self._database:
            self._database.close()

    def _write(self) -> None:
        now = int(time.time())
        rows = [(key, now, _checksum(key, value), value) for key, value in self._waiting.items()]
        self._waiting, self._written_at = {}, time.monotonic()
        if rows:
            with self._surviving(), self._open() as database:
                database.executemany("INSERT OR REPLACE INTO entries VALUES (?, ?, ?, ?)", rows)
                _evict(database)

    def _open(self) -> sqlite3.Connection:
        if self._database is None:
            self._database = sqlite3.connect(cache_folder() / FILE, timeout=SECONDS_TO_WAIT)
            self._database.executescript("""
                PRAGMA auto_vacuum = FULL;
                PRAGMA synchronous = OFF;  -- the checksums find what a crash has spoilt
                CREATE TABLE IF NOT EXISTS entries (key BLOB PRIMARY KEY, used INT, checksum INT, value BLOB);
                CREATE INDEX IF NOT EXISTS by_use ON entries (used);
            """)
        return self._database

    @contextmanager
    def _surviving(self) -> Iterator[None]:
        try:
            yield
        except (OSError, sqlite3.Error, UnicodeDecodeError) as error:  # SQLite may quote a damaged schema
            kind = getattr(error, "sqlite_errorname", "").removeprefix("SQLITE_")
            is_damaged = not isinstance(error, OSError) and not kind.startswith(PASSING_FAULTS)
            if is_damaged:
                self._begin_anew()
            if not self._has_spoken:
                remedy = f"free some disk space, or set {CACHE_VARIABLE} to another folder"
                note(f"The cache cannot be used ({error}); {'it is made anew' if is_damaged else remedy}.")
            self._has_spoken = True

    def _begin_anew(self) -> None:
        if self._database:
            self._database.close()
        self._database = None
        with suppress(OSError):
            (cache_folder() / FILE).unlink()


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
