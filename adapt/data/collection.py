"""Decode a folder's images once, and set aside those that cannot be read."""

import hashlib
import os
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
import torch

from adapt.console import track
from adapt.data.rows import RowCache, Rows
from adapt.images import ImageError, InputError, LabelledFolder, PixelSpec, decode, scan_labelled

MOST_SKIPPED_SHARE = 0.1
ALWAYS_SKIPPABLE = 5
FILES_PER_THREAD = 32


@dataclass
class Collection:
    """A folder's readable images. `inputs` is what the network trains on: the pixels, or their features."""

    folder: str
    paths: list[str]
    labels: np.ndarray  # empty for a target
    pixels: Rows
    inputs: Rows
    skipped: dict[str, str]  # path -> reason
    fingerprint: str  # of the pixels and labels, in order

    def __len__(self) -> int:
        return len(self.paths)


def collect(
    folder: str | os.PathLike[str],
    paths: Sequence[str],
    spec: PixelSpec,
    cache: RowCache,
    labels: Sequence[int] = (),
) -> Collection:
    pixels = cache.allocate(len(paths), (spec.size, spec.size, spec.channels), np.uint8)
    kept, skipped, digest = [], {}, hashlib.sha256()
    for index, image in enumerate(track(_decode_all(paths, spec), "Reading images", len(paths))):
        if isinstance(image, str):
            skipped[paths[index]] = image
        else:
            pixels.append(image)
            digest.update(image.tobytes())
            kept.append(index)
    if not kept or len(skipped) > max(ALWAYS_SKIPPABLE, MOST_SKIPPED_SHARE * len(paths)):
        path, reason = next(iter(skipped.items()))
        raise InputError(
            f"{len(skipped):,} of the {len(paths):,} images in '{folder}' cannot be read, which is too many "
            f"to leave out; mend or remove them. The first is '{path}': {reason}"
        )
    kept_labels = np.array([labels[index] for index in kept if labels], dtype=np.int64)
    digest.update(kept_labels.tobytes())
    kept_paths = [paths[index] for index in kept]
    return Collection(os.fspath(folder), kept_paths, kept_labels, pixels, pixels, skipped, digest.hexdigest())


def scan_evaluation(folder: str | os.PathLike[str], classes: list[str]) -> LabelledFolder:
    found = scan_labelled(folder)
    return LabelledFolder(classes, found.paths, labels_by_name(found, classes, folder))


def labels_by_name(found: LabelledFolder, classes: list[str], folder: str | os.PathLike[str]) -> list[int]:
    """A folder's labels as positions in `classes`, so that it may lack some of them."""
    if unknown := [name for name in found.classes if name not in classes]:
        raise InputError(
            f"'{folder}' has the class '{unknown[0]}', which the model lacks; rename or remove that folder. "
            f"The model's classes are: {', '.join(classes[:20])}{', ...' if len(classes) > 20 else ''}"
        )
    positions = [classes.index(name) for name in found.classes]
    return [positions[label] for label in found.labels]


def _decode_all(paths: Sequence[str], spec: PixelSpec) -> Iterator[np.ndarray | str]:
    """Each file's pixels, or the reason why it has none."""

    def attempt(path: str) -> np.ndarray | str:
        try:
            return decode(path, spec)
        except ImageError as error:
            return str(error)

    # Tiny files are all Python overhead, which threads only make worse.
    threads = torch.get_num_threads() if spec.size > 32 else 1
    with ThreadPoolExecutor(threads) as pool:
        # A window at a time, or finished images would queue without bound.
        for start in range(0, len(paths), window := threads * FILES_PER_THREAD):
            yield from (pool.map if threads > 1 else map)(attempt, paths[start : start + window])
