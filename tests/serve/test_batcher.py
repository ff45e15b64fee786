import threading
from collections.abc import Iterator

import pytest

from serve.worker.batcher import Batcher

PATIENCE = 60


class HeldModel:
    """Doubles numbers once it is let go, and fails on a negative one."""

    def __init__(self) -> None:
        self.batches: list[list[int]] = []
        self.started, self.let_go = threading.Event(), threading.Event()

    def __call__(self, items: list[int]) -> list[int]:
        self.batches.append(items)
        self.started.set()
        self.let_go.wait(PATIENCE)
        if min(items) < 0:
            raise ArithmeticError
        return [2 * item for item in items]


@pytest.fixture
def held() -> HeldModel:
    return HeldModel()


@pytest.fixture
def busy(held: HeldModel) -> Iterator[Batcher[int, int]]:
    """A batcher whose one lane is in the middle of a run."""
    batcher = Batcher(held, max_batch=3, lanes=1)
    batcher.submit(0)
    assert held.started.wait(PATIENCE)
    yield batcher
    held.let_go.set()
    batcher.close()


def test_a_lone_item_runs_alone_and_those_behind_it_run_together(busy: Batcher, held: HeldModel) -> None:
    futures = [busy.submit(item) for item in range(1, 6)]
    held.let_go.set()
    assert [future.result(PATIENCE) for future in futures] == [2, 4, 6, 8, 10]
    assert held.batches == [[0], [1, 2, 3], [4, 5]]


def test_a_cancelled_item_is_not_run(busy: Batcher, held: HeldModel) -> None:
    cancelled, kept = busy.submit(1), busy.submit(2)
    cancelled.cancel()
    held.let_go.set()
    assert kept.result(PATIENCE) == 4
    assert held.batches == [[0], [2]]


def test_a_failed_run_fails_its_batch_and_no_other(busy: Batcher, held: HeldModel) -> None:
    *failed, later = (busy.submit(item) for item in (1, -1, 2, 3))
    held.let_go.set()
    assert [type(future.exception(PATIENCE)) for future in failed] == [ArithmeticError] * 3
    assert later.result(PATIENCE) == 6
