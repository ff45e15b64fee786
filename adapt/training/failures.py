"""Under torchrun, a failure in any process ends all of them at once, with one message.

The others may be waiting in a collective, which under NCCL hears neither of the failure nor of a signal. So
the news goes through torchrun's key-value store, and each process has a thread that listens for it.
"""

import os
import sys
import threading
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NoReturn

from torch import distributed

from adapt.errors import InputError, printable
from adapt.training.hardware import process_count

SECONDS_BETWEEN_LOOKS = 0.5
SECONDS_TO_REPORT = 10
FAILURES, EXIT_STATUS = "failures", "exit status"


@contextmanager
def failing_together() -> Iterator[None]:
    if process_count() == 1:
        yield
        return
    shared, *_ = next(distributed.rendezvous("env://"))
    # The store outlives the processes when torchrun restarts them.
    store = distributed.PrefixStore(f"dwt-mec/{os.environ.get('TORCHELASTIC_RESTART_COUNT')}", shared)
    finished = threading.Event()
    listener = threading.Thread(target=_listen, args=(store, finished), daemon=True)
    listener.start()
    try:
        yield
    except Exception as error:
        status = 2 if isinstance(error, InputError) else 1
        if store.add(FAILURES, 1) == 1:  # later ones are the same mistake, or follow from the first
            _report(error)
            store.set(EXIT_STATUS, str(status))
        else:
            listener.join(SECONDS_TO_REPORT)  # leaving first would make torchrun stop the reporter
        _leave(status)
    finally:
        finished.set()
        listener.join()


def _listen(store: distributed.Store, finished: threading.Event) -> None:
    try:
        while not finished.wait(SECONDS_BETWEEN_LOOKS):
            if store.check([EXIT_STATUS]):
                _leave(int(store.get(EXIT_STATUS)))
    except distributed.DistError:
        if os.environ["LOCAL_RANK"] == "0":
            print("error: the first machine has left the job; its own output says why", file=sys.stderr)
        _leave(1)


def _report(error: Exception) -> None:
    if isinstance(error, InputError):
        print(f"error: {printable(str(error))}", file=sys.stderr)
    else:
        traceback.print_exception(error)
    sys.stderr.flush()


def _leave(status: int) -> NoReturn:
    """Without the exit handlers: Fabric's waits for all the other processes."""
    sys.stdout.flush()
    os._exit(status)
