"""Share work among the processes that torchrun started. Every process must make the same calls."""

from collections.abc import Collection, Hashable
from typing import Any, TypeVar

from torch import distributed

Value = TypeVar("Value")
Key = TypeVar("Key", bound=Hashable)


def from_all_ranks(value: Value) -> list[Value]:
    """Each process's value, in the order of their ranks."""
    if not _in_a_group():
        return [value]
    values: list[Any] = [None] * distributed.get_world_size()
    distributed.all_gather_object(values, value)
    return values


def own_share(needed: Collection[Key]) -> list[Key]:
    """This process's part of what all need. Machines' caches differ, so a key goes to one that needs it."""
    needed_by: dict[Key, list[int]] = {}
    for rank, keys in enumerate(from_all_ranks(list(needed))):
        for key in keys:
            needed_by.setdefault(key, []).append(rank)
    own = distributed.get_rank() if _in_a_group() else 0
    return [key for turn, (key, ranks) in enumerate(needed_by.items()) if ranks[turn % len(ranks)] == own]


def _in_a_group() -> bool:
    """A group that the caller started by other means is not ours to use."""
    return distributed.is_initialized() and distributed.is_torchelastic_launched()
