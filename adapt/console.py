"""The commands' callback: lines that stay plain text, progress bars, and Ctrl-C."""

import os
import signal
import sys
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

from adapt.callback import Callback, Item, Level
from adapt.errors import printable

SECONDS_BETWEEN_LOG_LINES = 30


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
