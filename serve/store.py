"""What `serve --keep` holds: images as private files, and a database with their answers and corrections.

Each image is in one of three pools.

    UNIFORM  in the folder. Every image whose digest lies below a cut, which only ever falls. So membership
             depends on neither the answer nor a correction, and the pool is a uniform sample of the traffic.
    CHOSEN   in the folder, in the room that is left: corrected images, then doubtful ones, then sure ones.
    LATEST   hidden. The latest of the others, so that their answers can still be corrected.

Files move while the database is locked, before the commit. `tidy` mends what a kill between the two leaves.
"""

import hashlib
import json
import os
import re
import sqlite3
import tempfile
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from adapt.errors import InputError
from adapt.files import PRIVATE_FILE, PRIVATE_FOLDER, sha256_of
from adapt.images.datasets.label_sets import NO_CLASS
from adapt.images.decoding import SIGNATURE_BYTES, identify
from serve.decisions import as_text

FORMAT_VERSION = 2  # from when an image has several labels, of which earlier releases would read the first
DATABASE, HIDDEN_IMAGES = ".store/store.sqlite", ".store/latest"  # scans pass over what is hidden
NAME = re.compile(r"(doubtful|sure)-([0-9a-f]{20})\.\w+")  # no other file is ever counted or removed
LOCK_SECONDS = 10
LATEST, UNIFORM, CHOSEN = range(3)

SCHEMA = f"""
CREATE TABLE images (
    digest TEXT PRIMARY KEY, name TEXT NOT NULL, bytes INTEGER NOT NULL, pool INTEGER NOT NULL,
    sure INTEGER NOT NULL, received REAL NOT NULL DEFAULT 0,
    id TEXT, answer TEXT, model TEXT, answered REAL NOT NULL DEFAULT 0, -- of the latest answer
    labels TEXT, labelled_at REAL NOT NULL DEFAULT 0 -- a JSON list of names
);
CREATE INDEX latest ON images (answered) WHERE pool = {LATEST};
CREATE INDEX uniform ON images (digest) WHERE pool = {UNIFORM};
CREATE INDEX chosen ON images (sure, digest) WHERE pool = {CHOSEN} AND labels IS NULL;
CREATE TABLE cut (digest TEXT NOT NULL);
INSERT INTO cut VALUES ('g');
CREATE TABLE pools (pool INTEGER PRIMARY KEY, images INTEGER NOT NULL, bytes INTEGER NOT NULL);
INSERT INTO pools VALUES ({LATEST}, 0, 0), ({UNIFORM}, 0, 0), ({CHOSEN}, 0, 0);
CREATE TRIGGER added AFTER INSERT ON images BEGIN
    UPDATE pools SET images = images + 1, bytes = bytes + new.bytes WHERE pool = new.pool;
END;
CREATE TRIGGER removed AFTER DELETE ON images BEGIN
    UPDATE pools SET images = images - 1, bytes = bytes - old.bytes WHERE pool = old.pool;
END;
CREATE TRIGGER moved AFTER UPDATE OF pool ON images BEGIN
    UPDATE pools SET images = images - 1, bytes = bytes - old.bytes WHERE pool = old.pool;
    UPDATE pools SET images = images + 1, bytes = bytes + new.bytes WHERE pool = new.pool;
END;
PRAGMA user_version = 1;
"""
FIRST_TO_GO = {
    UNIFORM: "ORDER BY digest DESC",
    CHOSEN: "AND labels IS NULL ORDER BY sure DESC, digest DESC",
    LATEST: "ORDER BY answered",
}


class Kept(NamedTuple):
    path: Path
    uniform: bool
    received: float  # when it first came, in Unix time; 0 for a file of an earlier release
    labels: tuple[str, ...] | None  # None without a correction, and empty for an image of no class
    labelled_at: float  # 0 without a correction

    @property
    def label(self) -> str | None:
        """As a table's cell."""
        return None if self.labels is None else as_text(self.labels)


class Answered(NamedTuple):
    image: bytes
    time: float
    doubtful: bool = False
    id: str = ""
    answer: str = "{}"  # JSON
    model: str = ""


class Size(NamedTuple):
    images: int
    bytes: int

    def exceeds(self, room: "Size") -> bool:
        return self.images > room.images or self.bytes > room.bytes


class NotKept(Exception):
    pass


class AlreadyCorrected(Exception):
    """Its argument is the list of labels that the image has."""


class FullOfCorrections(Exception):
    pass


def digest_of(image: bytes) -> str:
    return hashlib.sha256(image).hexdigest()[:20]


def kept_images(folder: Path) -> list[Kept]:
    """The images in the folder, by name. It only reads, and a server may be running."""
    database, rows = folder / DATABASE, {}
    try:
        paths = _our_files(folder)
        if database.exists():
            # With no log nobody has it open, and SQLite need not make one in a folder that may be read-only.
            mode = "mode=ro" if Path(f"{database}-wal").exists() else "immutable=1"
            uri = f"{database.absolute().as_uri()}?{mode}"
            with closing(sqlite3.connect(uri, LOCK_SECONDS, uri=True)) as reader:
                if _version(reader, folder):
                    query = f"SELECT name, pool = {UNIFORM}, received, labels, labelled_at FROM images"
                    rows = {
                        name: Kept(folder / name, bool(uniform), received, _classes_in(labels), at)
                        for name, uniform, received, labels, at in reader.execute(query)
                    }
    except OSError as error:
        raise InputError(
            f"cannot read {folder}: {error.strerror}. Give the folder of `dwt-mec serve --keep`."
        ) from None
    except (sqlite3.Error, ValueError) as error:
        raise _damaged(folder, error) from None
    return [rows.get(path.name) or Kept(path, False, 0, None, 0) for path in paths]


class Store:
    """One process's way into a store. Safe to share between threads. Call `tidy` before the first use."""

    def __init__(self, folder: Path, most_images: int = 2000, most_bytes: int = 2000 * 10**6) -> None:
        self.folder, self._hidden = folder, folder / HIDDEN_IMAGES
        self._latest_room = Size(most_images, most_bytes // 4)
        self._folder_room = room = Size(most_images, most_bytes - self._latest_room.bytes)
        self._uniform_room = uniform = Size(room.images // 4, room.bytes // 4)
        # Any corrected image may leave the uniform sample, and must then find room beside it.
        self.room_for_corrections = Size(room.images - uniform.images, room.bytes - uniform.bytes)
        self._lock = threading.Lock()
        self._opened: tuple[sqlite3.Connection, os.stat_result] | None = None

    def tidy(self) -> None:
        """Make the store, or take in a folder of an earlier release, and bring rows and files into line."""
        try:
            with self._writing() as database:
                tempfile.TemporaryFile(dir=self.folder).close()
                if (found := database.execute("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
                    raise _damaged(self.folder, found)
                self._match_files(database)
        except (OSError, sqlite3.OperationalError) as error:
            reason = getattr(error, "strerror", error)
            raise InputError(
                f"cannot keep images in {self.folder}: {reason}. Choose another folder."
            ) from None
        except sqlite3.Error as error:
            raise _damaged(self.folder, error) from None

    def add(self, answers: Iterable[Answered]) -> None:
        written: list[Path] = []
        try:
            with self._writing() as database:
                (cut,) = database.execute("SELECT digest FROM cut").fetchone()
                new = {name for each in answers if (name := self._insert(database, each, cut, written))}
                chosen_out, forgotten = self._trim(database)
                for name in new.difference(chosen_out):
                    os.replace(self._hidden / name, self.folder / name)
                    written.append(self.folder / name)
                for name in chosen_out:
                    if name in new:
                        continue
                    if _is_untouched(self.folder / name):
                        os.replace(self.folder / name, self._hidden / name)
                    else:  # it is the user's now
                        database.execute("DELETE FROM images WHERE digest = ?", [_digest_in(name)])
                for name in forgotten:
                    (self._hidden / name).unlink(missing_ok=True)
        except (OSError, sqlite3.Error):
            self._remove_unrecorded(written)
            raise

    def correct(
        self, digest: str, labels: list[str], replace: bool = False, now: float | None = None
    ) -> None:
        """Once this returns, the image and its labels are on the disk itself."""
        with self._writing(durable=True) as database:
            row = database.execute("SELECT * FROM images WHERE digest = ?", [digest]).fetchone()
            path = self._file_of(row)
            if row["labels"] and not replace:
                raise AlreadyCorrected(json.loads(row["labels"]))
            query = "SELECT count(*) + 1, total(bytes) + ? FROM images WHERE labels IS NOT NULL"
            needed = Size(*database.execute(query, [row["bytes"]]).fetchone())
            if not row["labels"] and needed.exceeds(self.room_for_corrections):
                raise FullOfCorrections
            database.execute(
                "UPDATE images SET labels = ?, labelled_at = ?, pool = ? WHERE digest = ?",
                [json.dumps(labels), now or time.time(), row["pool"] or CHOSEN, digest],
            )
            if len(labels) > 1:
                database.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
            for each in (path.replace(self.folder / row["name"]), self.folder):
                _sync(each)
        with suppress(OSError, sqlite3.Error):
            self.add([])  # another image makes way for it

    def picture(self, digest: str) -> bytes:
        with self._lock:
            row = self._connection().execute("SELECT * FROM images WHERE digest = ?", [digest]).fetchone()
        return self._file_of(row).read_bytes()

    def awaiting_review(self, most: int) -> tuple[int, list[sqlite3.Row]]:
        """How many doubtful answers in the folder have no correction, and the latest of them."""
        waiting = f"FROM images WHERE pool != {LATEST} AND NOT sure AND labels IS NULL AND id IS NOT NULL"
        with self._lock:
            database = self._connection()
            rows = database.execute(f"SELECT * {waiting} ORDER BY answered DESC LIMIT ?", [most]).fetchall()
            return database.execute(f"SELECT count(*) {waiting}").fetchone()[0], rows

    def close(self) -> None:
        with self._lock:
            if self._opened:
                self._opened[0].close()
            self._opened = None

    def _insert(
        self, database: sqlite3.Connection, new: Answered, cut: str, written: list[Path]
    ) -> str | None:
        """Gives the name of the image's file if that is now hidden, and is a candidate for the folder."""
        digest, size = digest_of(new.image), len(new.image)
        latest = [not new.doubtful, new.id, new.answer, new.model, new.time, digest]
        known = database.execute("SELECT name, pool FROM images WHERE digest = ?", [digest]).fetchone()
        found = identify(new.image[:SIGNATURE_BYTES])
        assert found, "the image has been decoded"
        name = f"{'doubtful' if new.doubtful else 'sure'}-{digest}{found.extensions.split()[0]}"
        name = known["name"] if known else name  # a sheet may hold it
        in_folder = os.path.lexists(self.folder / name)
        if size > self._folder_room.bytes or (
            in_folder and not known and not _is_untouched(self.folder / name)
        ):
            return None
        if not in_folder and not (known and (self._hidden / name).exists()):
            written.append(self._hidden / name)
            with open(
                written[-1], "wb", opener=lambda path, flags: os.open(path, flags, PRIVATE_FILE)
            ) as file:
                file.write(new.image)
        columns = "sure, id, answer, model, answered"
        if known:
            update = f"UPDATE images SET (pool, {columns}) = (?, ?, ?, ?, ?, ?) WHERE digest = ?"
            database.execute(update, [known["pool"] or CHOSEN, *latest])
        else:
            pool = UNIFORM if digest < cut and size <= self._uniform_room.bytes else CHOSEN
            insert = (
                f"INSERT INTO images (name, bytes, received, pool, {columns}, digest) VALUES ({'?,' * 9}?)"
            )
            database.execute(insert, [name, size, new.time, pool, *latest])
        return None if in_folder else name

    def _trim(self, database: sqlite3.Connection) -> tuple[list[str], list[str]]:
        """Bring each pool to its bound. Gives the names that leave the folder, and the store."""
        if names := _shed(database, UNIFORM, self._uniform_room, f"UPDATE images SET pool = {CHOSEN}"):
            database.execute("UPDATE cut SET digest = ?", [_digest_in(names[-1])])
        uniform, room = _size(database, UNIFORM), self._folder_room
        left = Size(room.images - uniform.images, room.bytes - uniform.bytes)
        chosen_out = _shed(database, CHOSEN, left, f"UPDATE images SET pool = {LATEST}")
        return chosen_out, _shed(database, LATEST, self._latest_room, "DELETE FROM images")

    def _remove_unrecorded(self, written: list[Path]) -> None:
        """After a failure. Under the lock, since another worker may have stored the same image by now."""
        with suppress(OSError, sqlite3.Error), self._writing() as database:
            for path in written:
                known = database.execute("SELECT bytes FROM images WHERE name = ?", [path.name]).fetchone()
                if path.exists() and (not known or path.stat().st_size < known["bytes"]):
                    path.unlink()

    def _match_files(self, database: sqlite3.Connection) -> None:
        hidden = {path.name for path in _our_files(self._hidden)}
        for digest, name, pool, labels in database.execute(
            "SELECT digest, name, pool, labels FROM images"
        ).fetchall():
            if os.path.lexists(self.folder / name):
                if pool == LATEST:
                    database.execute(f"UPDATE images SET pool = {CHOSEN} WHERE digest = ?", [digest])
            elif name in hidden:
                hidden.remove(name)
                if pool != LATEST:
                    os.replace(self._hidden / name, self.folder / name)
            elif not labels:  # a correction waits for its file to be put back
                database.execute("DELETE FROM images WHERE digest = ?", [digest])
        for name in hidden:
            (self._hidden / name).unlink()
        for path in _our_files(self.folder):
            if not path.is_symlink():
                path.chmod(PRIVATE_FILE)  # earlier releases left them readable by all
                database.execute(
                    "INSERT OR IGNORE INTO images (digest, name, bytes, pool, sure) VALUES (?, ?, ?, ?, ?)",
                    [_digest_in(path.name), path.name, path.stat().st_size, CHOSEN, path.name[0] == "s"],
                )

    def _file_of(self, row: sqlite3.Row | None) -> Path:
        paths = [place / row["name"] for place in (self.folder, self._hidden)] if row else []
        path = next(filter(os.path.lexists, paths), None)
        if path is None or not _is_untouched(path):
            raise NotKept
        return path

    @contextmanager
    def _writing(self, durable: bool = False) -> Iterator[sqlite3.Connection]:
        with self._lock, self._connection() as database:
            database.execute(f"PRAGMA synchronous = {'FULL' if durable else 'NORMAL'}")
            database.execute("BEGIN IMMEDIATE")
            yield database

    def _connection(self) -> sqlite3.Connection:
        """Opens the store afresh if the user has moved the folder away."""
        path = self.folder / DATABASE
        with suppress(FileNotFoundError):
            if self._opened and os.path.samestat(self._opened[1], path.stat()):
                return self._opened[0]
        for folder in (self.folder, path.parent, self._hidden):
            folder.mkdir(PRIVATE_FOLDER, parents=True, exist_ok=True)
        if not path.exists():  # closing a file would drop this process's locks on it
            path.touch(PRIVATE_FILE)
        database = sqlite3.connect(path, LOCK_SECONDS, isolation_level=None, check_same_thread=False)
        database.row_factory = sqlite3.Row
        if not _version(database, self.folder):
            database.executescript(f"PRAGMA journal_mode = WAL; BEGIN IMMEDIATE; {SCHEMA} COMMIT;")
        self._opened = database, path.stat()
        return database


def _classes_in(labels: str | None) -> tuple[str, ...] | None:
    return None if labels is None else tuple(name for name in json.loads(labels) if name != NO_CLASS)


def _size(database: sqlite3.Connection, pool: int) -> Size:
    return Size(*database.execute("SELECT images, bytes FROM pools WHERE pool = ?", [pool]).fetchone())


def _shed(database: sqlite3.Connection, pool: int, room: Size, change: str) -> list[str]:
    """Apply a change to the first to go from a pool, until the others fit. Gives their names."""
    size, names = _size(database, pool), []
    if size.exceeds(room):
        query = f"SELECT name, bytes FROM images WHERE pool = {pool} {FIRST_TO_GO[pool]}"
        with closing(database.execute(query)) as rows:
            while size.exceeds(room) and (row := rows.fetchone()):
                names.append(row["name"])
                size = Size(size.images - 1, size.bytes - row["bytes"])
        digests = json.dumps(list(map(_digest_in, names)))
        database.execute(f"{change} WHERE digest IN (SELECT value FROM json_each(?))", [digests])
    return names


def _version(database: sqlite3.Connection, folder: Path) -> int:
    """0 for a database that is still empty."""
    (version,) = database.execute("PRAGMA user_version").fetchone()
    if version > FORMAT_VERSION:
        raise InputError(f"the store in {folder} was written by a newer dwt-mec. Upgrade to open it.")
    return version


def _damaged(folder: Path, cause: object) -> InputError:
    return InputError(
        f"{folder / DATABASE} is damaged ({cause}). Put a backup in its place, or move the folder "
        f"{(folder / DATABASE).parent} away to go on with the images alone, without their corrections."
    )


def _our_files(folder: Path) -> list[Path]:
    return sorted(path for path in folder.iterdir() if NAME.fullmatch(path.name) and path.is_file())


def _digest_in(name: str) -> str:
    return name.partition("-")[2][:20]


def _is_untouched(path: Path) -> bool:
    return path.is_file() and not path.is_symlink() and sha256_of(path).startswith(_digest_in(path.name))


def _sync(path: Path) -> None:
    if os.name == "nt" and path.is_dir():
        return  # Windows cannot open a folder
    descriptor = os.open(path, os.O_RDONLY if path.is_dir() else os.O_RDWR)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
