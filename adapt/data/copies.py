"""Images that occur twice where they should not, found by their decoded pixels."""

import hashlib
from collections.abc import Iterator, Sequence

from adapt.data.collection import Collection
from adapt.data.domains import Domain
from adapt.datasets.walking import Warn


def warn_of_copies(
    sources: Sequence[Domain], targets: Sequence[Domain], classes: list[str], warn: Warn
) -> None:
    first: dict[bytes, tuple[str, int]] = {}
    conflicts = []
    for images in (domain.images for domain in sources):
        for key, path, label in zip(_keys(images), images.paths, images.labels, strict=True):
            other, other_label = first.setdefault(key, (path, label))
            if other_label != label:
                conflicts.append(f"'{other}' ({classes[other_label]}) and '{path}' ({classes[label]})")
    if conflicts:
        warn(
            f"the same image is in two classes, in {len(conflicts):,} "
            f"{'case' if len(conflicts) == 1 else 'cases, such as'}: {conflicts[0]}; "
            "keep each image in its right class alone"
        )
    for images in (domain.images for domain in targets):
        pairs = [
            (path, first[key][0])
            for key, path in zip(_keys(images), images.paths, strict=True)
            if key in first
        ]
        if pairs:
            warn(
                f"{len(pairs):,} of the {len(images):,} images in the target '{images.folder}' are copies of "
                f"source images, such as '{pairs[0][0]}' of '{pairs[0][1]}'. They flatter the estimate; "
                "remove them from the target"
            )


def _keys(images: Collection) -> Iterator[bytes]:
    return (hashlib.sha256(row).digest() for row in images.pixels.contents())
