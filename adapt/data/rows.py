"""Equal-sized arrays, one per image, held in memory up to a bound and on disk beyond it."""

import hashlib
import io
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property
from itertools import chain, groupby
from typing import IO

import numpy as np
import torch
from numpy.typing import DTypeLike
from torch import Tensor

from adapt.data.disk import scratch_file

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
    """Write rows once, then read them in any order. Plain reads, unlike a memory map, keep no pages."""

    def __init__(self, file: IO[bytes], shape: tuple[int, ...], dtype: DTypeLike, count: int = 0) -> None:
        self._file, self.shape, self._dtype = file, shape, np.dtype(dtype)
        self._row_bytes = math.prod(shape) * self._dtype.itemsize
        self._count = count

    def __len__(self) -> int:
        return self._count

    def __del__(self) -> None:
        self._file.close()

    def append(self, row: np.ndarray) -> None:
        self.put(self._count, row)

    def put(self, index: int, row: np.ndarray) -> None:
        self._file.seek(index * self._row_bytes)
        self._file.write(row.tobytes())
        self._count = max(self._count, index + 1)

    def take(self, indices: Iterable[int]) -> Tensor:
        content = bytearray()
        for index in indices:
            self._file.seek(int(index) * self._row_bytes)
            content += self._file.read(self._row_bytes)
        return torch.from_numpy(np.frombuffer(content, self._dtype).reshape(-1, *self.shape))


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

    def allocate(self, most_rows: int, shape: tuple[int, ...], dtype: DTypeLike) -> StoredRows:
        size = most_rows * math.prod(shape) * np.dtype(dtype).itemsize
        return StoredRows(io.BytesIO(bytes(size)) if self.reserve(size) else scratch_file(size), shape, dtype)

    def store(self, rows: Iterable[np.ndarray], count: int) -> Rows:
        """`count` is how many there are, which is at least one."""
        first = next(rows := iter(rows))
        stored = self.allocate(count, first.shape, first.dtype)
        for row in chain([first], rows):
            stored.append(row)
        return stored

    def adopt(self, file: IO[bytes], count: int, shape: tuple[int, ...], dtype: DTypeLike) -> Rows:
        """The rows that a file already holds."""
        if self.reserve(count * math.prod(shape) * np.dtype(dtype).itemsize):
            with file:
                return StoredRows(io.BytesIO(file.read()), shape, dtype, count)
        return StoredRows(file, shape, dtype, count)

    def reserve(self, size: int) -> bool:
        """Whether so many more bytes fit. They then count as taken."""
        if fits := size <= self._bytes_left:
            self._bytes_left -= size
        return fits
