"""A run remembers the images whose labels it was given, so that none of them ever scores it."""

import hashlib
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from adapt.data.collection import Collection
from adapt.data.decoded import file_digest, file_digests, pixel_digest
from adapt.data.domains import UNLABELLED, Domain
from adapt.data.rows import RowCache
from adapt.datasets.walking import Warn

DIGITS_KEPT = 16


def labelled_digests(targets: Sequence[Domain]) -> list[str]:
    """Of each file, which any network would know again, and of its pixels, which another format keeps."""
    digests = set()
    for domain in targets:
        for row in np.flatnonzero(domain.given != UNLABELLED).tolist():
            pixels = domain.images.pixels.take([row]).numpy().tobytes()
            digests |= {file_digest(domain.images.paths[row]), pixel_digest(pixels)}
    return sorted(digest[:DIGITS_KEPT] for digest in digests)


def labels_fingerprint(targets: Sequence[Domain]) -> str | None:
    """Of which image has which label, however they were given. None without labels."""
    digest, given = hashlib.sha256(), np.concatenate([domain.given for domain in targets])
    for domain in targets:
        for row in range(len(domain.order), len(domain.images)):
            digest.update(domain.images.pixels.take([row]).numpy().tobytes())
    digest.update(given.astype(np.int64).tobytes())
    return digest.hexdigest() if (given != UNLABELLED).any() else None


def without_labelled(
    images: Collection, digests: Iterable[str], cache: RowCache, warn: Warn
) -> Collection | None:
    """None if no image is left."""
    if not (seen := set(digests)):
        return images
    pairs = zip(file_digests(images.paths), map(pixel_digest, images.pixels.contents()), strict=True)
    kept = [row for row, pair in enumerate(pairs) if seen.isdisjoint(each[:DIGITS_KEPT] for each in pair)]
    if len(kept) == len(images):
        return images
    warn(
        f"{len(images) - len(kept):,} of the {len(images):,} images of '{images.folder}' are not scored, "
        "since the run was given their labels"
    )
    pixels = cache.allocate(len(kept), images.pixels.shape, np.uint8)
    for row in kept:
        pixels.append(images.pixels.take([row]).numpy())
    paths = [images.paths[row] for row in kept]
    return (
        replace(images, paths=paths, labels=images.labels[kept], pixels=pixels, inputs=pixels)
        if kept
        else None
    )
