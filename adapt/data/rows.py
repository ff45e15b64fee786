"""Equal-sized arrays, one per image, held in memory up to a bound and on disk beyond it."""

import io
import math
import tempfile
from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from pathlib import Path
from typing import IO

import numpy as np
import torch
from numpy.typing import DTypeLike
from torch import Tensor

from adapt.datasets import cache

VALUES_PER_BATCH = 64 * 3 * 128 * 128
LEAST_PER_BATCH, MOST_PER_BATCH = 16, 1024
MOST_REMEMBERED = 16_384  # lazy rows


def cache_folder() -> Path:
    folder = cache.cache_folder()
    folder.mkdir(parents=True, exist_ok=True)
    return folder


class Rows:
    """Append rows once, then read them in any order. Plain reads, unlike a memory map, keep no pages."""

    def __init__(self, file: IO[bytes], shape: tuple[int, ...], dtype: DTypeLike, count: int = 0) -> None:
        self._file, self.shape, self._dtype = file, shape, np.dtype(dtype)
        self._row_bytes = math.prod(shape) * self._dtype.itemsize
        self._count = count

    def __len__(self) -> int:
        return self._count

    def __del__(self) -> None:
        self._file.close()

    def append(self, row: np.ndarray) -> None:
        self._file.seek(self._count * self._row_bytes)
        self._file.write(row.tobytes())
        self._count += 1

    def take(self, indices: Iterable[int]) -> Tensor:
        content = bytearray()
        for index in indices:
            self._file.seek(int(index) * self._row_bytes)
            content += self._file.read(self._row_bytes)
        return torch.from_numpy(np.frombuffer(content, self._dtype).reshape(-1, *self.shape))

    def each(self, indices: Iterable[int]) -> Iterator[np.ndarray]:
        return (self.take([index])[0].numpy() for index in indices)

    def contents(self) -> Iterator[bytes]:
        for index in range(self._count):
            self._file.seek(index * self._row_bytes)
            yield self._file.read(self._row_bytes)

    @property
    def batch_size(self) -> int:
        """For a pass with no gradient."""
        return min(max(LEAST_PER_BATCH, VALUES_PER_BATCH // math.prod(self.shape)), MOST_PER_BATCH)

    def batches(self, indices: np.ndarray) -> Iterator[Tensor]:
        """The rows in batches of nearly equal sizes."""
        count = math.ceil(len(indices) / min(256, self.batch_size))
        return map(self.take, np.array_split(indices, max(1, count)))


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

    def allocate(self, most_rows: int, shape: tuple[int, ...], dtype: DTypeLike) -> Rows:
        size = most_rows * math.prod(shape) * np.dtype(dtype).itemsize
        if self._reserve(size):
            return Rows(io.BytesIO(bytes(size)), shape, dtype)
        # The system's temporary folder is often memory itself. The file has no name, so none is left behind.
        return Rows(tempfile.TemporaryFile(dir=cache_folder()), shape, dtype)

    def store(self, rows: Iterable[np.ndarray], count: int) -> Rows:
        """`count` is how many there are, which is at least one."""
        first = next(rows := iter(rows))
        stored = self.allocate(count, first.shape, first.dtype)
        for row in chain([first], rows):
            stored.append(row)
        return stored

    def adopt(self, file: IO[bytes], count: int, shape: tuple[int, ...], dtype: DTypeLike) -> Rows:
        """The rows that a file already holds."""
        if self._reserve(count * math.prod(shape) * np.dtype(dtype).itemsize):
            with file:
                return Rows(io.BytesIO(file.read()), shape, dtype, count)
        return Rows(file, shape, dtype, count)

    def _reserve(self, size: int) -> bool:
        if fits := size <= self._bytes_left:
            self._bytes_left -= size
        return fits
