"""Decode a list of files: into the cache, to train on, or else only where their pixels are asked for."""

import errno
import hashlib
import math
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from importlib.metadata import version
from pathlib import Path

import numpy as np
import torch
from joblib import cpu_count as usable_cores
from pydantic import TypeAdapter
from torch import Tensor

import adapt.images
from adapt.callback import note, track
from adapt.data.digests import file_digests, stamp
from adapt.data.pixel_cache import Notes, open_entry
from adapt.data.rows import RowCache, Rows
from adapt.data.store import computed_once
from adapt.errors import InputError
from adapt.images import DeepRule, ImageError, PixelSpec, decode, fit_range
from adapt.images.datasets.cache import CACHE_VARIABLE

FILES_PER_THREAD = 32
DECODERS = ("pillow", "pi-heif", "tifffile", "imagecodecs", "pydicom")
PASSING_FAULTS = (errno.EIO, errno.EMFILE, errno.ENOMEM, errno.ESTALE, errno.ETIMEDOUT)


# A row for each file that can be read, and by their positions why the others cannot.
Decoded = tuple[Rows, dict[int, str]]
Decoder = Callable[[Sequence[str], PixelSpec, RowCache], Decoded]


class FileRows(Rows):
    """Pixels that are decoded when they are asked for, but for those that are `held` by their digests."""

    def __init__(
        self, paths: list[str], digests: list[bytes], spec: PixelSpec, held: dict[bytes, np.ndarray]
    ) -> None:
        self._paths, self.digests, self._spec, self._held, self.shape = paths, digests, spec, held, spec.shape

    def __len__(self) -> int:
        return len(self._paths)

    def take(self, indices: Iterable[int]) -> Tensor:
        rows = list(indices)
        absent = [self._paths[row] for row in rows if self.digests[row] not in self._held]
        pixels, decoded = np.empty((len(rows), *self.shape), np.uint8), _attempts(absent, self._spec)
        for place, row in enumerate(rows):
            if (image := self._held.get(self.digests[row])) is not None:
                pixels[place] = image
            elif isinstance(found := next(decoded), ImageError):
                raise no_longer_readable(self._paths[row], str(found))
            elif _digest(found) != self.digests[row]:
                raise no_longer_readable(self._paths[row], "it has changed")
            else:
                pixels[place] = found
        return torch.from_numpy(pixels)


def no_longer_readable(path: str, reason: str) -> InputError:
    return InputError(f"'{path}' can no longer be read ({reason}); put it back, or start again")


def on_demand(paths: Sequence[str], spec: PixelSpec, memory: RowCache, together: bool = False) -> Decoded:
    """Only a new file is decoded now, for the digest of its pixels. No pixels go to the disk."""
    purpose = f"{spec} {_decoders()}"
    keys = [hashlib.sha256(f"{purpose} {each}".encode()).digest() for each in file_digests(paths)]
    by_key, held, reasons = dict(zip(keys, paths, strict=True)), {}, {}

    def digests_of(new: list[bytes]) -> Iterator[bytes]:
        images = track(_attempts([by_key[key] for key in new], spec), "Reading images", len(new))
        for key, image in zip(new, images, strict=True):
            if isinstance(image, ImageError):
                reasons[key] = str(image)
                yield b""
                continue
            digest = _digest(image)
            if memory.reserve(image.nbytes):
                held[digest] = image
            yield digest

    found = dict(computed_once(keys, digests_of, together))
    if unexplained := [key for key, digest in found.items() if not digest and key not in reasons]:
        found.update(zip(unexplained, digests_of(unexplained), strict=True))  # another process has tried them
    readable = [index for index, key in enumerate(keys) if found[key]]
    rows = FileRows([paths[each] for each in readable], [found[keys[each]] for each in readable], spec, held)
    return rows, {index: reasons[key] for index, key in enumerate(keys) if not found[key]}


def into_cache(paths: Sequence[str], spec: PixelSpec, memory: RowCache) -> Decoded:
    """Once on a machine. Other processes, resumes and later runs read the result."""
    shape = spec.shape
    try:
        file, notes = open_entry(
            _key(paths, spec),
            len(paths) * math.prod(shape),
            lambda file: _decode_all(paths, spec, lambda pixels: file.write(pixels.tobytes())),
        )
    except OSError as error:
        note(f"The image cache cannot be used ({error.strerror}); set {CACHE_VARIABLE} to another folder.")
        rows = memory.allocate(len(paths), shape, np.uint8)
        return rows, dict(_decode_all(paths, spec, rows.append)["failures"])
    failures = dict(notes["failures"])
    return memory.adopt(file, len(paths) - len(failures), shape, np.uint8), failures


def domain_rule(paths: Sequence[str]) -> DeepRule:
    """`fit_range`, which decodes some of the deep images, also once on a machine."""
    try:
        file, notes = open_entry(_key(paths, "range"), 0, lambda _: {"rule": fit_range(paths)})
    except OSError:
        return fit_range(paths)
    file.close()
    return TypeAdapter(DeepRule).validate_python(notes["rule"])


def _digest(pixels: np.ndarray) -> bytes:
    return hashlib.sha256(pixels.tobytes()).digest()


def _key(paths: Sequence[str], purpose: object) -> str:
    return hashlib.sha256(b"".join([f"{purpose} {_decoders()}".encode(), *map(stamp, paths)])).hexdigest()[
        :32
    ]


@cache
def _decoders() -> str:
    """Changes whenever the same file could give other pixels."""
    code = b"".join(
        map(
            Path.read_bytes,
            sorted(
                each
                for each in Path(adapt.images.__file__).parent.rglob("*.py")
                if "datasets" not in each.parts[-3:]
            ),
        )
    )
    return f"{zlib.crc32(code)} {[version(name) for name in DECODERS]}"


def _decode_all(paths: Sequence[str], spec: PixelSpec, keep: Callable[[np.ndarray], object]) -> Notes:
    failures, provisional = [], False
    for index, image in enumerate(track(_attempts(paths, spec), "Reading images", len(paths))):
        if isinstance(image, ImageError):
            failures.append((index, str(image)))
            cause = image.__cause__
            provisional |= isinstance(cause, MemoryError) or getattr(cause, "errno", None) in PASSING_FAULTS
        else:
            keep(image)
    return {"failures": failures, "provisional": provisional}


def _attempts(paths: Sequence[str], spec: PixelSpec) -> Iterator[np.ndarray | ImageError]:
    def attempt(path: str) -> np.ndarray | ImageError:
        try:
            return decode(path, spec)
        except ImageError as error:
            return error

    # Tiny files are all Python overhead, which threads only make worse.
    threads = usable_cores() if max(spec.shape) > 32 else 1
    with ThreadPoolExecutor(threads) as pool:
        # A window at a time, or finished images would queue without bound.
        for start in range(0, len(paths), window := threads * FILES_PER_THREAD):
            yield from (pool.map if threads > 1 else map)(attempt, paths[start : start + window])
