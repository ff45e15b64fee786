"""Batching without a timer: a lane takes its share of whatever is waiting at the moment it comes free."""

import math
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
        self._lanes = lanes
        self._threads = ThreadPoolExecutor(lanes, "lane")
        self._lock = threading.Lock()
        self._waiting: deque[tuple[Item, Future[Result]]] = deque()
        self._busy_lanes = 0
        self.load = 0  # the items that wait or run

    def submit(self, item: Item) -> Future[Result]:
        future: Future[Result] = Future()
        with self._lock:
            self._waiting.append((item, future))
            self.load += 1
            if self._busy_lanes < self._lanes:
                self._busy_lanes += 1
                self._threads.submit(self._work)
        return future

    def close(self) -> None:
        self._threads.shutdown()

    def _work(self) -> None:
        while taken := self._take():
            if batch := [(item, future) for item, future in taken if future.set_running_or_notify_cancel()]:
                self._answer(batch)
            with self._lock:
                self.load -= len(taken)

    def _take(self) -> list[tuple[Item, Future[Result]]]:
        with self._lock:
            # More than its share would leave other lanes idle.
            count = min(len(self._waiting), self._max_batch, math.ceil(self.load / self._lanes))
            self._busy_lanes -= not count
            return [self._waiting.popleft() for _ in range(count)]

    def _answer(self, batch: list[tuple[Item, Future[Result]]]) -> None:
        try:
            results = list(zip(batch, self._run([item for item, _ in batch]), strict=True))
        except Exception as error:
            for _, future in batch:
                future.set_exception(error)
        else:
            for (_, future), result in results:
                future.set_result(result)
