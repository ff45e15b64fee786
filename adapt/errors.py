"""The one kind of error that a user can mend, and how a command reports it."""

import io
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager


class InputError(Exception):
    """Something is wrong with what the user gave us. The message names the cause and the remedy."""


def printable(text: str) -> str:
    """Spell out control characters, so that a name cannot drive the terminal or forge a line."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)


def listed(names: Sequence[str], most: int = 5) -> str:
    shown = ", ".join(f"'{name}'" for name in names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"


@contextmanager
def explaining(problem: str, remedy: str) -> Iterator[None]:
    """Around a call into a library."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # hubs, HTTP clients, file formats and models each raise their own kinds
        reason = (str(error).strip() or type(error).__name__).splitlines()[0][:200]
        raise InputError(f"{problem} ({reason}); {remedy}") from error


@contextmanager
def exit_on_input_error() -> Iterator[None]:
    """End a command with status 2 and one line when the user has made a mistake."""
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors in ("strict", "surrogateescape"):
        sys.stdout.reconfigure(errors="backslashreplace")  # as standard error is, for a log that is not UTF-8
    try:
        yield
    except InputError as error:
        print(f"error: {printable(str(error))}", file=sys.stderr)
        raise SystemExit(2) from None
    except KeyboardInterrupt:
        raise SystemExit(130) from None  # as the shell reports Ctrl-C, and with no traceback
