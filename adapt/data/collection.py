"""A folder's decoded images, without those that cannot be read."""

import hashlib
import os
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from adapt.data.decoded import Decoder, no_longer_readable, on_demand
from adapt.data.rows import RowCache, Rows
from adapt.errors import InputError
from adapt.images import PixelSpec

MOST_SKIPPED_SHARE = 0.1
ALWAYS_SKIPPABLE = 5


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
