"""A run remembers the images whose labels it was given, so that none of them ever scores it."""

import hashlib
from collections.abc import Iterable, Sequence

import numpy as np

from adapt.data.collection import Collection
from adapt.data.digests import file_digests
from adapt.data.domains import Domain, no_rows

DIGITS_KEPT = 16


def labelled_digests(domains: Sequence[Domain]) -> set[str]:
    """Of each file, which any network would know again, and of its pixels, which another format keeps."""
    digests = set[str]()
    for images, rows in ((domain.images, domain.answered) for domain in domains):
        digests.update(file_digests([images.paths[row] for row in rows]))
        digests.update(images.pixels.digests[row].hex() for row in rows)
    return {digest[:DIGITS_KEPT] for digest in digests}


def labels_fingerprint(targets: Sequence[Domain]) -> str | None:
    """Of which image has which label, however they were given. None without labels."""
    digest = hashlib.sha256()
    for domain in targets:
        for pixels in domain.images.pixels.each(range(len(domain.order), len(domain.images))):
            digest.update(pixels.tobytes())
    digest.update(np.concatenate([domain.labels for domain in targets]).astype(np.int64).tobytes())
    return digest.hexdigest() if any(len(domain.answered) for domain in targets) else None


def rows_among(images: Collection, digests: Iterable[str]) -> np.ndarray:
    if not (seen := set(digests)):
        return no_rows()
    return np.flatnonzero([not seen.isdisjoint(pair) for pair in short_digests(images)])


def short_digests(images: Collection) -> list[tuple[str, ...]]:
    pairs = zip(file_digests(images.paths), map(bytes.hex, images.pixels.digests), strict=True)
    return [(of_file[:DIGITS_KEPT], of_pixels[:DIGITS_KEPT]) for of_file, of_pixels in pairs]
