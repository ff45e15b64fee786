"""The hidden folder in which an export is made. It does not outlast the export, however that ends."""

import shutil
import signal
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock

from adapt.files import lock

PREFIX = ".export-"
MARK, LOCK = "dwt-mec-scratch", "lock"


@contextmanager
def scratch_beside(path: Path) -> Iterator[Path]:
    """On the disk of `path`, so that a file can be put in place. Those of killed exports go first."""
    parent = path.resolve().parent
    for other in parent.glob(f"{PREFIX}*"):
        # A held lock is an OSError as well, as is a folder of another account.
        with suppress(OSError):
            if (other / MARK).is_file():
                with FileLock(other / LOCK, blocking=False):
                    shutil.rmtree(other)
    with (
        _unwinding_on_signals(),
        tempfile.TemporaryDirectory(prefix=PREFIX, dir=parent) as folder,
        lock(Path(folder, LOCK), lambda _: None),  # without locks, no other export removes it either
    ):
        Path(folder, MARK).touch()  # only now, so that a marked folder with a free lock has no owner
        yield Path(folder)


@contextmanager
def _unwinding_on_signals() -> Iterator[None]:
    """A signal that would end the process at once does so after the cleaning up."""
    received: list[int] = []

    def unwind(number: int, _: object) -> None:
        received.append(number)
        if len(received) == 1:  # a second must not interrupt the cleaning up
            raise SystemExit(128 + number)

    is_main = threading.current_thread() is threading.main_thread()  # no other may handle signals
    kinds = [kind for kind in signal.Signals if is_main and kind.name in ("SIGTERM", "SIGHUP")]
    deadly = [kind for kind in kinds if signal.getsignal(kind) == signal.SIG_DFL]
    try:
        for kind in deadly:
            signal.signal(kind, unwind)
        yield
    finally:
        for kind in deadly:
            signal.signal(kind, signal.SIG_DFL)
        if received:
            signal.raise_signal(received[0])
