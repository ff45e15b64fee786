"""Batching without a timer: the model takes whatever is waiting at the moment it comes free."""

import threading
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Generic, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")


class Batcher(Generic[Item, Result]):
    """Calls `run` on up to `max_batch` items at a time, in up to `lanes` threads.

    An item that finds a lane free runs at once, alone. Batches form only while every lane is busy.
    """

    def __init__(self, run: Callable[[list[Item]], Iterable[Result]], max_batch: int, lanes: int) -> None:
        self._run = run
        self._max_batch = max_batch
        self._waiting: deque[tuple[Item, Future[Result]]] = deque()
        self._taking = threading.Lock()
        self._lanes = ThreadPoolExecutor(lanes, "model")

    def submit(self, item: Item) -> Future[Result]:
        future: Future[Result] = Future()
        self._waiting.append((item, future))
        # One turn for each item, so that none is stranded; a turn that finds nothing left just ends.
        self._lanes.submit(self._take_turn)
        return future

    def close(self) -> None:
        self._lanes.shutdown()

    def _take_turn(self) -> None:
        with self._taking:
            taken = [self._waiting.popleft() for _ in range(min(len(self._waiting), self._max_batch))]
        batch = [(item, future) for item, future in taken if future.set_running_or_notify_cancel()]
        if not batch:
            return
        try:
            results = list(zip(batch, self._run([item for item, _ in batch]), strict=True))
        except Exception as error:
            for _, future in batch:
                future.set_exception(error)
        else:
            for (_, future), result in results:
                future.set_result(result)
