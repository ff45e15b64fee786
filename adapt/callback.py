"""How work in progress reaches whoever started it. Nothing below the commands prints."""

import os
import signal
import sys
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from typing import Literal, TypeVar

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

from adapt.errors import printable

Item = TypeVar("Item")
Level = Literal["info", "note", "warning"]
SECONDS_BETWEEN_LOG_LINES = 30


class Callback:
    """This one shows nothing and never cancels. The commands use `console.Terminal`."""

    def message(self, level: Level, text: str) -> None:
        pass

    def progress(self, items: Iterable[Item], description: str, total: int, done: int) -> Iterator[Item]:
        return iter(items)

    def stop_requests(self) -> AbstractContextManager[list[int]]:
        """Entered for the length of a training loop, which stops once the list holds a signal's number."""
        return nullcontext([])


class Stopped(SystemExit):
    """Training was cancelled. Left uncaught, it ends the process as the signal would have."""


_callback = ContextVar("callback", default=Callback())  # noqa: B039
_muted = ContextVar[tuple[Level, ...]]("muted", default=())


@contextmanager
def reporting_to(callback: Callback, muted: tuple[Level, ...] = ()) -> Iterator[None]:
    tokens = _callback.set(callback), _muted.set(muted)
    try:
        yield
    finally:
        _callback.reset(tokens[0])
        _muted.reset(tokens[1])


def quietly(warn: bool = False) -> AbstractContextManager[None]:
    """For a part of a larger job, which speaks for it. Notes and progress still show."""
    return reporting_to(_callback.get(), ("info",) if warn else ("info", "warning"))


def say(text: str = "", level: Level = "info") -> None:
    if level not in _muted.get():
        _callback.get().message(level, text)


def note(text: str) -> None:
    say(text, "note")


def track(items: Iterable[Item], description: str, total: int, done: int = 0) -> Iterator[Item]:
    return _callback.get().progress(items, description, total, done)


def stop_requests() -> AbstractContextManager[list[int]]:
    return _callback.get().stop_requests()


class Warnings(list[str]):
    """Reports each new warning at once, and keeps it for the summary."""

    def __call__(self, text: str) -> None:
        say(text, "warning")
        self.append(text)


def duration(seconds: float) -> str:
    if seconds < 100:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


class Terminal(Callback):
    def __init__(self) -> None:
        self.speaks = os.environ.get("RANK", "0") == "0"  # under torchrun, the first process speaks for all

    def message(self, level: Level, text: str) -> None:
        """Remarks go to standard error, where they cannot spoil JSON."""
        if self.speaks:
            stream = sys.stdout if level == "info" else sys.stderr
            encoding = getattr(stream, "encoding", None) or "utf-8"
            line = printable(f"warning: {text}" if level == "warning" else text)
            print(line.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)

    def progress(self, items: Iterable[Item], description: str, total: int, done: int) -> Iterator[Item]:
        """A bar in a terminal, and a line now and then in a log."""
        console = Console(stderr=True, quiet=not self.speaks)
        columns = TextColumn(description), BarColumn(), MofNCompleteColumn(), TimeRemainingColumn()
        with Progress(*columns, console=console, transient=True, disable=not console.is_terminal) as bar:
            task, last_line = bar.add_task(description, total=total, completed=done), time.monotonic()
            for count, item in enumerate(items, done + 1):
                yield item
                bar.advance(task)
                if not console.is_terminal and time.monotonic() - last_line > SECONDS_BETWEEN_LOG_LINES:
                    console.print(f"{description}: {count:,} of {total:,}")
                    last_line = time.monotonic()

    @contextmanager
    def stop_requests(self) -> Iterator[list[int]]:
        received: list[int] = []
        is_main = threading.current_thread() is threading.main_thread()  # no other may handle signals
        kinds = (signal.SIGINT, signal.SIGTERM) if is_main else ()
        before = {kind: signal.signal(kind, lambda number, _: received.append(number)) for kind in kinds}
        try:
            yield received
        finally:
            for kind, handler in before.items():
                signal.signal(kind, handler)
