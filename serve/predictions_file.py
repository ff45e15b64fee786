"""predictions.csv, written as the answers come. It takes its name only when whole, and can be continued."""

import csv
import glob
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from filelock import FileLock, Timeout

from adapt.datasets import spreadsheet_text
from adapt.errors import InputError

Value = str | bool | float | None


class PredictionsFile:
    def __init__(self, file: TextIO, earlier: Sequence[bool]) -> None:
        self._writer = csv.writer(file)
        self.rows, self.labelled = len(earlier), sum(earlier)

    def write(self, values: Sequence[Value]) -> None:
        self._writer.writerow(map(_cell, values))
        self.rows += 1
        self.labelled += values[1] is not None


@contextmanager
def writing(path: Path, columns: Sequence[str], job: str, resume: bool) -> Iterator[PredictionsFile]:
    """`job` is a digest of all that the rows depend on. Its draft outlives an interruption."""
    # Renaming would replace a link or a device, such as /dev/stdout, with a plain file.
    in_place = os.path.islink(path) or (os.path.exists(path) and not os.path.isfile(path))
    try:
        if in_place:
            with _open(path, columns, []) as predictions:
                yield predictions
            return
        if not path.parent.is_dir():
            raise InputError(f"cannot write {path}: its folder does not exist. Choose another output file.")
        draft = path.with_name(f".{path.name}.{job}.partial")
        with _alone(path):
            for other in set(path.parent.glob(f".{glob.escape(path.name)}.*.partial")) - {draft}:
                other.unlink()
            with _open(
                draft, columns, _whole_rows(draft) if resume and draft.exists() else []
            ) as predictions:
                yield predictions
            draft.replace(path)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}. Choose another output file.") from None


@contextmanager
def _open(path: Path, columns: Sequence[str], earlier: Sequence[bool]) -> Iterator[PredictionsFile]:
    with path.open("a" if earlier else "w", encoding="utf-8", errors="backslashreplace", newline="") as file:
        if not earlier:
            csv.writer(file).writerow(columns)
        yield PredictionsFile(file, earlier)


@contextmanager
def _alone(path: Path) -> Iterator[None]:
    lock = path.with_name(f".{path.name}.lock")
    try:
        held = FileLock(lock).acquire(blocking=False)
    except Timeout:
        raise InputError(f"another command is writing {path}. Wait, or choose another output file.") from None
    try:
        with held:
            yield
    finally:
        lock.unlink(missing_ok=True)


def _whole_rows(draft: Path) -> list[bool]:
    """Whether each has a label. What a kill left of the last row is cut off."""
    labelled, record, end = [], b"", 0
    with draft.open("r+b") as file:
        for line in file:
            record += line
            if b"\0" in line:  # as a power cut can leave
                break
            if record.endswith(b"\r\n") and record.count(b'"') % 2 == 0:
                labelled.append(bool(next(csv.reader([record.decode(errors="replace")]))[1]))
                record, end = b"", end + len(record)
        file.truncate(end)
    return labelled[1:]


def _cell(value: Value) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    return spreadsheet_text(value or "") if value is None or isinstance(value, str) else f"{value:.6f}"
