"""predictions.csv, which takes its name only when whole, and can be continued.

Rows first go to a hidden journal, each after a key that stands for its file's name, size and times. So a
row outlives an interruption for just as long as its file stays the same.
"""

import csv
import glob
import hashlib
import io
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from filelock import Timeout

from adapt.errors import InputError
from adapt.files import Kind, check_replaceable, drafting, lock, put_in_place
from adapt.images.datasets import spreadsheet_text
from adapt.images.datasets.tree import print_warning
from serve.classifier import stamp

Value = str | bool | float | None
JOB_DIGITS, KEY_DIGITS = 12, 20


class Stream:
    """Rows for a pipe or a device, where nothing is replaced and nothing can be continued."""

    def __init__(self, file: BinaryIO, columns: Sequence[str], files: list[str]) -> None:
        self._file, self.remaining = file, files
        file.write(_line(columns))

    def write(self, path: str, values: Sequence[Value]) -> None:
        self._file.write(_line(values))


class Journal:
    def __init__(self, file: BinaryIO, files: list[str], resume: bool) -> None:
        self._file, self._files = file, files
        self._keys = {path: _key(path) for path in files}  # before any is read, so that no change is missed
        self._places: dict[bytes, tuple[int, int]] = {}  # each row's offset and length
        self._end = 0
        if resume:
            self._read_labelled_rows()
        file.truncate(self._end)
        self.has_labels = bool(self._places)
        self.remaining = [path for path in files if self._keys[path] not in self._places]

    def write(self, path: str, values: Sequence[Value]) -> None:
        self._file.write(record := self._keys[path] + _line(values))
        self._note(record)
        self._end += len(record)
        self.has_labels |= values[1] is not None

    def lines(self) -> Iterator[bytes]:
        for path in self._files:
            offset, length = self._places[self._keys[path]]
            self._file.seek(offset)
            yield self._file.read(length)

    def _note(self, record: bytes) -> None:
        self._places[record[:KEY_DIGITS]] = self._end + KEY_DIGITS, len(record) - KEY_DIGITS

    def _read_labelled_rows(self) -> None:
        """Files with an error are tried again, and what a kill left of the last row is dropped."""
        record = b""
        self._file.seek(0)
        for line in self._file:
            record += line
            if b"\0" in line:  # as a power cut can leave
                break
            if record.endswith(b"\r\n") and record.count(b'"') % 2 == 0:
                _, label, *_ = next(csv.reader([record[KEY_DIGITS:].decode(errors="replace")]))
                if label:
                    self._note(record)
                record, self._end = b"", self._end + len(record)


@contextmanager
def writing(
    path: Path, kind: Kind, columns: Sequence[str], files: list[str], job: str, resume: bool
) -> Iterator[Stream | Journal]:
    """Write a row for each of `remaining`. `job` tells all that a row depends on, apart from its file."""
    try:
        if _is_stream(path):
            with path.open("ab") as file:
                yield Stream(file, columns, files)
            return
        if not path.parent.is_dir():
            raise InputError(f"cannot write {path}: its folder does not exist. Choose another output file.")
        check_replaceable(path, kind)
        own = path.with_name(f".{path.name}.{hashlib.sha256(job.encode()).hexdigest()[:JOB_DIGITS]}.partial")
        with _alone(path):
            journals = set(path.parent.glob(f".{glob.escape(path.name)}.{'[0-9a-f]' * JOB_DIGITS}.partial"))
            if resume and journals and own not in journals:
                print("Starting afresh: the interrupted command had another model or flags.", file=sys.stderr)
            with own.open("a+b") as file:
                journal = Journal(file, files, resume)
                try:
                    yield journal
                    with drafting(path) as draft:
                        with draft.open("wb") as whole:
                            whole.write(_line(columns))
                            whole.writelines(journal.lines())
                        put_in_place(draft, path, kind)
                finally:
                    if not journal.has_labels:
                        file.close()
                        own.unlink()
            for finished in journals | {own}:
                finished.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}. Choose another output file.") from None


def _is_stream(path: Path) -> bool:
    """The shell may have sent standard output to a plain file, which is not ours to replace."""
    inherited = os.path.abspath(path).startswith(("/dev/std", "/dev/fd/", "/proc/self/fd/"))
    return inherited or (path.exists() and not path.is_file() and not path.is_dir())


@contextmanager
def _alone(path: Path) -> Iterator[None]:
    mark = path.with_name(f".{path.name}.lock")
    try:
        held = lock(mark, print_warning)
    except Timeout:
        raise InputError(f"another command is writing {path}. Wait, or choose another output file.") from None
    try:
        with held:
            yield
    finally:
        mark.unlink(missing_ok=True)


def _key(path: str) -> bytes:
    return hashlib.sha256(ascii([path, stamp(path)]).encode()).hexdigest()[:KEY_DIGITS].encode()


def _line(values: Sequence[Value]) -> bytes:
    csv.writer(text := io.StringIO()).writerow(map(_cell, values))
    return text.getvalue().encode(errors="backslashreplace")


def _cell(value: Value) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    return spreadsheet_text(value or "") if value is None or isinstance(value, str) else f"{value:.6f}"
