"""How work in progress reaches whoever started it. Nothing below the commands prints."""

from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from typing import Literal, TypeVar

Item = TypeVar("Item")
Level = Literal["info", "note", "warning"]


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
