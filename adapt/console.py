"""What the commands show: lines that stay plain text, and progress bars."""

import os
import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TextIO, TypeVar

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

from adapt.errors import printable

Item = TypeVar("Item")
SECONDS_BETWEEN_LOG_LINES = 30

_says, _warns = ContextVar("says", default=True), ContextVar("warns", default=True)


@contextmanager
def quietly(warn: bool = False) -> Iterator[None]:
    """For a part of a larger job, which speaks for it. Notes and progress bars still show."""
    tokens = _says.set(False), _warns.set(warn)
    try:
        yield
    finally:
        for token in tokens:
            token.var.reset(token)


def say(text: str = "") -> None:
    if _speaks() and _says.get():
        _print(text, sys.stdout)


def note(text: str) -> None:
    """A remark by the way. It goes to standard error, where it cannot spoil JSON."""
    if _speaks():
        _print(text, sys.stderr)


class Warnings(list[str]):
    """Shows each warning at once, and keeps it for the report."""

    def __call__(self, text: str) -> None:
        if _warns.get():
            note(f"warning: {text}")
        self.append(text)


def track(items: Iterable[Item], description: str, total: int, done: int = 0) -> Iterator[Item]:
    """Show progress on standard error: a bar in a terminal, and a line now and then in a log."""
    console = Console(stderr=True, quiet=not _speaks())
    columns = TextColumn(description), BarColumn(), MofNCompleteColumn(), TimeRemainingColumn()
    with Progress(*columns, console=console, transient=True, disable=not console.is_terminal) as progress:
        task, last_line = progress.add_task(description, total=total, completed=done), time.monotonic()
        for count, item in enumerate(items, done + 1):
            yield item
            progress.advance(task)
            if not console.is_terminal and time.monotonic() - last_line > SECONDS_BETWEEN_LOG_LINES:
                console.print(f"{description}: {count:,} of {total:,}")
                last_line = time.monotonic()


def duration(seconds: float) -> str:
    if seconds < 100:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


def _print(text: str, stream: TextIO) -> None:
    """Letters that the stream's encoding lacks are spelt out."""
    encoding = getattr(stream, "encoding", None) or "utf-8"
    print(printable(text).encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)


def _speaks() -> bool:
    """Under torchrun, the first process speaks for all."""
    return os.environ.get("RANK", "0") == "0"
