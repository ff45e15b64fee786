"""A folder's images, decoded into the cache to train on, or else only where their pixels are asked for."""

import atexit
import hashlib
import math
import os
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass
from functools import cache
from importlib.metadata import version
from pathlib import Path

import numpy as np
import torch
from filelock import FileLock
from joblib import cpu_count as usable_cores
from pydantic import TypeAdapter
from torch import Tensor

import adapt.images
from adapt.callback import note, track
from adapt.data import store
from adapt.data.rows import RowCache, Rows, StoredRows
from adapt.errors import InputError
from adapt.images import DeepRule, ImageError, PixelSpec, decode, fit_range
from adapt.images.datasets.cache import CACHE_VARIABLE

MOST_SKIPPED_SHARE = 0.1
ALWAYS_SKIPPABLE = 5

FILES_PER_THREAD = 32
DECODERS = ("pillow", "pi-heif", "tifffile", "imagecodecs", "pydicom")


# A row for each file that can be read, and by their positions why the others cannot.
Decoded = tuple[Rows, dict[int, str]]
Decoder = Callable[[Sequence[str], PixelSpec, RowCache], Decoded]


class FileRows(Rows):
    """Pixels from those that are `held` by their digests, or else from the cache, or else from the files."""

    def __init__(
        self,
        paths: list[str],
        digests: list[bytes],
        spec: PixelSpec,
        held: dict[bytes, np.ndarray],
        keys: list[bytes],
    ) -> None:
        self._paths, self.digests, self._spec, self._held, self.shape = paths, digests, spec, held, spec.shape
        self._keys = keys  # in the cache of pixels; none if they were not put there

    def __len__(self) -> int:
        return len(self._paths)

    def take(self, indices: Iterable[int]) -> Tensor:
        rows = list(indices)
        found = {row: self._held[self.digests[row]] for row in rows if self.digests[row] in self._held}
        wanted = {self._keys[row]: row for row in rows if self._keys and row not in found}
        with closing(store.Store(store.PIXELS)) as kept:
            found |= {wanted[key]: _image(value, self._spec) for key, value in kept.look_up(list(wanted))}
        absent = [row for row in rows if row not in found]
        images = _attempts([self._paths[row] for row in absent], self._spec)
        for row, image in zip(absent, images, strict=False):
            if isinstance(image, ImageError):
                raise no_longer_readable(self._paths[row], str(image))
            if _digest(image) != self.digests[row]:
                raise no_longer_readable(self._paths[row], "it has changed")
            found[row] = image
        return torch.from_numpy(np.array([found[row] for row in rows], np.uint8).reshape(-1, *self.shape))


def no_longer_readable(path: str, reason: str) -> InputError:
    return InputError(f"'{path}' can no longer be read ({reason}); put it back, or start again")


def on_demand(paths: Sequence[str], spec: PixelSpec, memory: RowCache, together: bool = False) -> Decoded:
    """Only a new file is decoded now, for the digest of its pixels. No pixels go to the disk."""
    return _read(paths, spec, memory, together, store.FILE)


def into_cache(paths: Sequence[str], spec: PixelSpec, memory: RowCache) -> Decoded:
    """Once on a machine: the first process decodes while the others wait, and later runs read the result."""
    try:
        # A lock's file cannot safely be removed, so folders share a fixed number of them.
        with FileLock(store.cache_folder() / f"pixels-{_key(paths[:1], spec)[0] % 16}.lock"):
            _trim_at_exit()
            return _read(paths, spec, memory, False, store.PIXELS)
    except OSError as error:
        note(f"The image cache cannot be used ({error.strerror}); set {CACHE_VARIABLE} to another folder.")
    pixels, failures = memory.allocate(len(paths), spec.shape, np.uint8), {}
    for index, image in enumerate(track(_attempts(paths, spec), "Reading images", len(paths))):
        if isinstance(image, ImageError):
            failures[index] = str(image)
        else:
            pixels[index - len(failures)] = image
    return StoredRows(pixels[: len(paths) - len(failures)]), failures


def domain_rule(paths: Sequence[str]) -> DeepRule:
    """`fit_range`, which decodes some of the deep images, also once on a machine."""
    rules: TypeAdapter[DeepRule] = TypeAdapter(DeepRule)
    ((_, text),) = store.computed_once([_key(paths, "range")], lambda _: [rules.dump_json(fit_range(paths))])
    return rules.validate_json(text)


def _read(paths: Sequence[str], spec: PixelSpec, memory: RowCache, together: bool, file: str) -> Decoded:
    """The cache's `file` keeps each image's pixels, or else only their digest."""
    purpose, keeps_pixels = f"{spec} {_decoders()}", file == store.PIXELS
    keys = [hashlib.sha256(f"{purpose} {each}".encode()).digest() for each in store.file_digests(paths)]
    by_key, held, reasons = dict(zip(keys, paths, strict=True)), {}, {}

    def hold(image: np.ndarray) -> bytes:
        if (digest := _digest(image)) not in held and memory.reserve(image.nbytes):
            held[digest] = image
        return digest

    def compute(new: list[bytes]) -> Iterator[bytes]:
        if keeps_pixels:
            store.require_room(store.cache_folder(), len(new) * math.prod(spec.shape))
        images = track(_attempts([by_key[key] for key in new], spec), "Reading images", len(new))
        for key, image in zip(new, images, strict=True):
            if isinstance(image, ImageError):
                reasons[key] = str(image)
                yield b""
            else:
                yield image.tobytes() if keeps_pixels else hold(image)

    entries = store.computed_once(keys, compute, together, file)
    found = {key: hold(_image(value, spec)) if keeps_pixels and value else value for key, value in entries}
    if unexplained := [key for key, digest in found.items() if not digest and key not in reasons]:
        found.update(zip(unexplained, compute(unexplained), strict=True))  # another process has tried them
    readable = [key for key in keys if found[key]]
    kept = [path for path, key in zip(paths, keys, strict=True) if found[key]]
    rows = FileRows(kept, [found[key] for key in readable], spec, held, readable if keeps_pixels else [])
    return rows, {index: reasons[key] for index, key in enumerate(keys) if not found[key]}


@cache
def _trim_at_exit() -> None:
    store.cache_bound()  # a wrong one is told now
    atexit.register(store.Store(store.PIXELS).trim)


def _image(content: bytes, spec: PixelSpec) -> np.ndarray:
    return np.frombuffer(content, np.uint8).reshape(spec.shape)


def _digest(pixels: np.ndarray) -> bytes:
    return hashlib.sha256(pixels.tobytes()).digest()


def _key(paths: Sequence[str], purpose: object) -> bytes:
    return hashlib.sha256(b"".join([f"{purpose} {_decoders()}".encode(), *map(store.stamp, paths)])).digest()


@cache
def _decoders() -> str:
    """Changes whenever the same file could give other pixels."""
    files = sorted(Path(adapt.images.__file__).parent.rglob("*.py"))
    code = b"".join(each.read_bytes() for each in files if "datasets" not in each.parts[-3:])
    return f"{zlib.crc32(code)} {[version(name) for name in DECODERS]}"


def _attempts(paths: Sequence[str], spec: PixelSpec) -> Iterator[np.ndarray | ImageError]:
    def attempt(path: str) -> np.ndarray | ImageError:
        try:
            return decode(path, spec)
        except ImageError as error:
            return error

    # Tiny files are all Python overhead, which threads only make worse.
    threads = usable_cores() if paths and max(spec.shape) > 32 else 1
    with ThreadPoolExecutor(threads) as pool:
        # A window at a time, or finished images would queue without bound.
        for start in range(0, len(paths), window := threads * FILES_PER_THREAD):
            yield from (pool.map if threads > 1 else map)(attempt, paths[start : start + window])


@dataclass(frozen=True)
class Collection:
    folder: str
    paths: list[str]
    labels: np.ndarray  # empty for a target
    pixels: Rows
    skipped: dict[str, str]  # path -> reason
    fingerprint: str  # of the pixels' digests and the labels, in order

    def __len__(self) -> int:
        return len(self.paths)


def collect(
    folder: str | os.PathLike[str],
    paths: Sequence[str],
    spec: PixelSpec,
    cache: RowCache,
    labels: Sequence[int] = (),
    decoder: Decoder = on_demand,
) -> Collection:
    pixels, failures = decoder(paths, spec, cache)
    kept = [index for index in range(len(paths)) if index not in failures]
    skipped = {paths[index]: reason for index, reason in failures.items()}
    if not kept or len(skipped) > max(ALWAYS_SKIPPABLE, MOST_SKIPPED_SHARE * len(paths)):
        path, reason = next(iter(skipped.items()))
        raise InputError(
            f"{len(skipped):,} of the {len(paths):,} images in '{folder}' cannot be read, which is too many "
            f"to leave out; mend or remove them. The first is '{path}': {reason}"
        )
    kept_labels = np.array([labels[index] for index in kept if labels], dtype=np.int64)
    digest = hashlib.sha256(b"".join([*pixels.digests, kept_labels.tobytes()]))
    kept_paths = [paths[index] for index in kept]
    return Collection(os.fspath(folder), kept_paths, kept_labels, pixels, skipped, digest.hexdigest())


def read_again(paths: Sequence[str], spec: PixelSpec, cache: RowCache, together: bool = False) -> Rows:
    """Images that were read before, as another network takes them. A gap would shift all later rows."""
    pixels, failures = on_demand(paths, spec, cache, together)
    for index, reason in failures.items():
        raise no_longer_readable(paths[index], reason)
    return pixels
