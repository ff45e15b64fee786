"""The one kind of error that a user can mend, and how a command ends."""

import io
import json
import os
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, redirect_stdout
from typing import Any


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


def run_command(work: Callable[[], dict[str, Any]], as_json: bool) -> dict[str, Any]:
    """With `as_json`, standard output holds the result alone, and all else goes to standard error."""
    with exit_on_input_error(), redirect_stdout(sys.stderr if as_json else sys.stdout):
        result = work()
    if as_json and os.environ.get("RANK", "0") == "0":
        print(json.dumps(result))
    return result


def require(gates: Mapping[str, bool]) -> None:
    """End with status 1 if a gate is not met. Each is keyed by what to say of it then."""
    if failed := [text for text, is_met in gates.items() if not is_met]:
        print("\n".join(f"not met: {printable(text)}" for text in failed), file=sys.stderr)
        raise SystemExit(1)
