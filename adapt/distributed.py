"""The processes that torchrun started: sharing values, and failing together. All must make the same calls."""

import os
import sys
import threading
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NoReturn, TypeVar

from torch import distributed

from adapt.errors import InputError, printable

Value = TypeVar("Value")
SECONDS_BETWEEN_LOOKS = 0.5
SECONDS_TO_REPORT = 10
FAILURES, EXIT_STATUS = "failures", "exit status"


def process_count() -> int:
    return int(os.environ["WORLD_SIZE"]) if distributed.is_torchelastic_launched() else 1


def rank() -> int:
    return int(os.environ["RANK"]) if process_count() > 1 else 0


def local_rank() -> int:
    return int(os.environ["LOCAL_RANK"]) if process_count() > 1 else 0


def from_all_ranks(value: Value) -> list[Value]:
    """Each process's value, in the order of their ranks."""
    if process_count() == 1:
        return [value]
    values: list[Any] = [None] * process_count()
    distributed.all_gather_object(values, value)
    return values


def in_first_process(work: Callable[[], Value]) -> Value:
    """The others wait, and get its result. Only the first one need see the run's folder."""
    return from_all_ranks(work() if rank() == 0 else None)[0]  # type: ignore[return-value]


def require_same_everywhere(facts: Mapping[str, Any]) -> None:
    first, *others = from_all_ranks(facts)
    for number, own in enumerate(others, 1):
        for name, value in first.items():
            if own.get(name) != value:
                raise InputError(
                    f"processes 0 and {number} differ in {name}: {value!r} and {own.get(name)!r}; give every "
                    "machine the same folders, the same weights and the same command"
                )


@contextmanager
def failing_together() -> Iterator[None]:
    """A failure in any process ends all of them at once, with one message.

    The others may be waiting in a collective, which under NCCL hears neither of the failure nor of a signal.
    So the news goes through torchrun's key-value store, and each process has a thread that listens for it.
    """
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
            text = f"error: {printable(str(error))}" if status == 2 else traceback.format_exc().rstrip()
            print(text, file=sys.stderr, flush=True)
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


def _leave(status: int) -> NoReturn:
    """Without the exit handlers: Fabric's waits for all the other processes."""
    sys.stdout.flush()
    os._exit(status)
