"""Equal-sized arrays, one per image, held in memory up to a bound and on disk beyond it."""

import hashlib
import math
import tempfile
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from itertools import groupby
from pathlib import Path
from typing import IO

import numpy as np
import torch
from numpy.typing import DTypeLike
from torch import Tensor

from adapt.data.store import cache_folder, require_room

VALUES_PER_BATCH = 64 * 3 * 128 * 128
LEAST_PER_BATCH, MOST_PER_BATCH = 16, 1024
MOST_REMEMBERED = 16_384  # lazy rows


class Rows(ABC):
    shape: tuple[int, ...]  # of one row

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def take(self, indices: Iterable[int]) -> Tensor: ...

    def each(self, indices: Iterable[int]) -> Iterator[np.ndarray]:
        wanted = np.fromiter(indices, np.int64)
        return (row for batch in (self.batches(wanted) if len(wanted) else ()) for row in batch.numpy())

    @cached_property
    def digests(self) -> list[bytes]:
        """The SHA-256 of each row."""
        return [hashlib.sha256(row.tobytes()).digest() for row in self.each(range(len(self)))]

    @property
    def batch_size(self) -> int:
        """For a pass with no gradient."""
        return min(max(LEAST_PER_BATCH, VALUES_PER_BATCH // math.prod(self.shape)), MOST_PER_BATCH)

    def batches(self, indices: np.ndarray) -> Iterator[Tensor]:
        """The rows in batches of nearly equal sizes."""
        count = math.ceil(len(indices) / min(256, self.batch_size))
        return map(self.take, np.array_split(indices, max(1, count)))


class StoredRows(Rows):
    """The rows of an array, which may be a memory map."""

    def __init__(self, array: np.ndarray) -> None:
        self._array, self.shape = array, array.shape[1:]

    def __len__(self) -> int:
        return len(self._array)

    def take(self, indices: Iterable[int]) -> Tensor:
        return torch.from_numpy(self._array[np.fromiter(indices, np.int64)])


class Selection(Rows):
    """Some rows of each of several others, in order. Nothing is copied."""

    def __init__(self, *parts: tuple[Rows, Sequence[int] | np.ndarray]) -> None:
        self._places, self.shape = [(rows, int(row)) for rows, own in parts for row in own], parts[0][0].shape

    def __len__(self) -> int:
        return len(self._places)

    def take(self, indices: Iterable[int]) -> Tensor:
        runs = groupby((self._places[index] for index in indices), key=lambda place: place[0])
        return torch.cat([rows.take(row for _, row in run) for rows, run in runs])

    @cached_property
    def digests(self) -> list[bytes]:
        return [rows.digests[row] for rows, row in self._places]


class Mirrored(Rows):
    def __init__(self, pixels: Rows) -> None:
        self._pixels, self.shape = pixels, pixels.shape

    def __len__(self) -> int:
        return len(self._pixels)

    def take(self, indices: Iterable[int]) -> Tensor:
        return self._pixels.take(indices).flip(2)

    @cached_property
    def digests(self) -> list[bytes]:
        """Not those of the pixels, which would have to be decoded for that, but as distinct."""
        return [hashlib.sha256(b"mirrored" + each).digest() for each in self._pixels.digests]


class LazyRows:
    """Rows that are computed when they are first asked for."""

    def __init__(self, compute: Callable[[np.ndarray], Tensor]) -> None:
        self._compute, self._known = compute, dict[int, Tensor]()

    def take(self, indices: np.ndarray) -> Tensor:
        if len(self._known) > MOST_REMEMBERED:
            self._known.clear()
        if len(new := np.setdiff1d(indices, list(self._known))):
            self._known.update(zip(new.tolist(), self._compute(new).cpu(), strict=True))
        return torch.stack([self._known[index] for index in indices.tolist()])


class RowCache:
    """Hands out `Rows` that together take at most `megabytes` of memory."""

    def __init__(self, megabytes: int = 2048) -> None:
        self._bytes_left = megabytes << 20

    def allocate(self, count: int, shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
        """In memory, or else in a file without a name, so that none is left behind."""
        if self.reserve(size := count * math.prod(shape) * np.dtype(dtype).itemsize):
            return np.zeros((count, *shape), dtype)
        with _scratch_file(size) as file:
            return np.memmap(file, dtype, "w+", shape=(count, *shape))

    def reserve(self, size: int) -> bool:
        """Whether so many more bytes fit. They then count as taken."""
        if fits := size <= self._bytes_left:
            self._bytes_left -= size
        return fits


def _scratch_file(size: int) -> IO[bytes]:
    """The system's own folder comes second, since it is often memory."""
    with suppress(OSError):
        require_room(cache_folder(), size)
        return tempfile.TemporaryFile(dir=cache_folder())
    require_room(Path(tempfile.gettempdir()), size)
    return tempfile.TemporaryFile()
