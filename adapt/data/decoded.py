"""Decode a list of files once on a machine. Other processes, resumes and later runs read the result."""

import errno
import hashlib
import math
import os
import zlib
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from importlib.metadata import version
from pathlib import Path

import numpy as np
from pydantic import TypeAdapter

import adapt.images
from adapt.callback import note, track
from adapt.data.pixel_cache import Notes, open_entry
from adapt.data.rows import RowCache, Rows
from adapt.datasets.cache import CACHE_VARIABLE
from adapt.images import DeepRule, ImageError, PixelSpec, decode, fit_range
from adapt.images.cores import usable_cores

FILES_PER_THREAD = 32
DECODERS = ("pillow", "pi-heif", "tifffile", "imagecodecs", "pydicom")
PASSING_FAULTS = (errno.EIO, errno.EMFILE, errno.ENOMEM, errno.ESTALE, errno.ETIMEDOUT)


def decode_files(paths: Sequence[str], spec: PixelSpec, memory: RowCache) -> tuple[Rows, dict[int, str]]:
    """A row for each file that can be read, and by their positions why the others cannot."""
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


def file_digests(paths: Sequence[str]) -> list[str]:
    """Also once on a machine. Unlike the pixels, they are the same for every network."""
    try:
        file, _ = open_entry(
            _key(paths, "digests"),
            32 * len(paths),
            lambda file: {"bytes": file.write(bytes.fromhex("".join(map(file_digest, paths))))},
        )
    except OSError:
        return list(map(file_digest, paths))
    with file:
        return [file.read(32).hex() for _ in paths]


def file_digest(path: str) -> str:
    try:
        with open(path, "rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError:  # decoding reports it
        return hashlib.sha256(os.fsencode(path)).hexdigest()


def pixel_digest(pixels: bytes) -> str:
    return hashlib.sha256(pixels).hexdigest()


def _key(paths: Sequence[str], purpose: object) -> str:
    digest = hashlib.sha256(f"{purpose} {_decoders()}".encode())
    for path in paths:
        try:
            status = os.stat(path)
            facts: object = status.st_size, status.st_mtime_ns, status.st_ctime_ns
        except OSError as error:
            facts = error.errno
        digest.update(ascii((os.path.abspath(path), facts)).encode())
    return digest.hexdigest()[:32]


@cache
def _decoders() -> str:
    """Changes whenever the same file could give other pixels."""
    code = b"".join(map(Path.read_bytes, sorted(Path(adapt.images.__file__).parent.rglob("*.py"))))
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
