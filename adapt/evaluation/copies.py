"""Images that occur twice where they should not: as exact copies, or as near copies."""

import hashlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import torch
import torch.nn.functional as F

from adapt.data.collection import Collection
from adapt.data.domains import Data, Domain, no_rows
from adapt.data.rows import LazyRows, Rows
from adapt.data.store import computed_once, file_digests
from adapt.distributed import in_first_process
from adapt.evaluation import near_copies
from adapt.evaluation.evidence import Learnt
from adapt.files import DIGITS_KEPT
from adapt.images.datasets.label_sets import label_text
from adapt.images.datasets.tree import Warn

MOST_ASKED, MOST_SAMPLED = 400, 4096  # rows among which near copies are looked for, besides the labelled


def with_groups(data: Data, warn: Warn) -> Data:
    """Give the targets' near copies one group each, beside any groups that the user has named."""
    targets = [replace(each, groups=in_first_process(partial(_groups, each, data))) for each in data.targets]
    for domain in targets:
        sizes = np.bincount(domain.groups)
        if 2 * np.count_nonzero(sizes) < len(domain.groups):
            warn(
                f"{sizes[sizes > 1].sum():,} of the {len(domain.groups):,} images in the target "
                f"'{domain.images.folder}' are near copies of {(sizes > 1).sum():,} scenes; each "
                "scene is asked about once, and counts once in a measurement"
            )
    return replace(data, targets=targets)


def labelled_sketches(domains: Sequence[Domain]) -> np.ndarray:
    """Of their labelled images. Each is computed once on a machine, since it takes the pixels."""

    def of(pixels: Rows, rows: np.ndarray) -> Iterator[bytes]:
        by_key = {hashlib.sha256(b"sketch" + pixels.digests[row]).digest(): row for row in rows}

        def compute(keys: list[bytes]) -> Iterator[bytes]:
            for batch in pixels.batches(np.array([by_key[key] for key in keys])):
                yield from map(bytes, near_copies.sketches(near_copies.thumbnails(batch.numpy())))

        return (value for _, value in computed_once(by_key, compute))

    found = sorted({each for domain in domains for each in of(domain.images.pixels, domain.answered)})
    return np.frombuffer(b"".join(found), np.uint8).reshape(-1, near_copies.SKETCH_BYTES)


def learnt_elsewhere(target: Domain, learnt: Learnt) -> np.ndarray:
    """Its rows that are copies of those images. Only the labelled ones, which might measure, are decoded."""
    rows = target.answered
    small = near_copies.thumbnails(target.images.pixels.each(rows))
    resaved = near_copies.is_sketched(small, learnt.sketches)
    return np.union1d(rows_among(target.images, learnt.digests), rows[resaved]).astype(np.int64)


def _groups(domain: Domain, data: Data) -> np.ndarray:
    """A network that trains has no fixed features of its own, so a second backbone's serve, or the pixels."""
    by_second = len(domain.inputs.shape) > 1 and domain.auxiliary is not None
    view = domain.auxiliary if by_second and domain.auxiliary else domain.inputs
    sampled = domain.sample(0 if by_second else MOST_SAMPLED)
    rows = np.unique(np.concatenate([domain.order[:MOST_ASKED], domain.answered[:MOST_SAMPLED], sampled]))
    # The user's groups stand as they are, since a few false links would chain them all into one.
    groups, rows = domain.groups.copy(), rows[np.bincount(domain.groups)[domain.groups[rows]] == 1]
    if len(rows):
        unit = near_copies.directions(_appearance(view, rows))
        groups[rows] = rows[near_copies.near_copies(unit, _spread(data, by_second))]
    return groups


def _spread(data: Data, by_second: bool) -> float:
    """Within the source's classes. A retargeted run has kept features of the source, but no pixels."""
    if data.has_only_a_head:
        return near_copies.USUAL_SPREAD
    if sample := data.source_sample:
        if by_second and sample.second is not None and sample.second_labels is not None:
            return near_copies.class_spread(sample.second.numpy(), sample.second_labels.numpy())
        if len(data.targets[0].inputs.shape) > 1:
            return near_copies.USUAL_SPREAD
        return near_copies.class_spread(sample.features.numpy(), sample.labels.numpy())
    source = data.sources[0]
    view = source.auxiliary if by_second and source.auxiliary else source.inputs
    rows = source.sample(MOST_ASKED // 4 if by_second else MOST_SAMPLED // 2)
    return near_copies.class_spread(_appearance(view, rows), source.truth(rows))


def _appearance(inputs: Rows | LazyRows, rows: np.ndarray) -> np.ndarray:
    """[rows, D]: the features, or for pixels a thumbnail."""
    parts = []
    for values in map(inputs.take, np.array_split(rows, 1 + len(rows) // 256)):
        if values.dtype == torch.uint8:
            pixels = values.permute(0, 3, 1, 2).float()
            values = F.adaptive_avg_pool2d(pixels, near_copies.THUMBNAIL_SIDE).flatten(1)
        parts.append(values)
    return torch.cat(parts).numpy()


def warn_of_copies(
    sources: Sequence[Domain], targets: Sequence[Domain], classes: list[str], warn: Warn
) -> None:
    first: dict[bytes, tuple[str, int]] = {}
    conflicts = []
    for images in (domain.images for domain in sources):
        for key, path, label in zip(images.pixels.digests, images.paths, images.labels, strict=True):
            other, other_label = first.setdefault(key, (path, label))
            if other_label != label:
                texts = label_text(classes, other_label), label_text(classes, label)
                conflicts.append(f"'{other}' ({texts[0]}) and '{path}' ({texts[1]})")
    if conflicts:
        warn(
            f"the same image is in two classes, in {len(conflicts):,} "
            f"{'case' if len(conflicts) == 1 else 'cases, such as'}: {conflicts[0]}; "
            "keep each image in its right class alone"
        )
    for images in (domain.images for domain in targets):
        own = zip(images.pixels.digests, images.paths, strict=True)
        pairs = [(path, first[key][0]) for key, path in own if key in first]
        if pairs:
            warn(
                f"{len(pairs):,} of the {len(images):,} images in the target '{images.folder}' are copies of "
                f"source images, such as '{pairs[0][0]}' of '{pairs[0][1]}'. They measure nothing"
            )


def labelled_digests(domains: Sequence[Domain]) -> set[str]:
    """A run remembers these, so that no image whose label it was given ever scores it.

    Any network would know the digest of a file again, and another format keeps that of the pixels.
    """
    digests = set[str]()
    for images, rows in ((domain.images, domain.answered) for domain in domains):
        digests.update(file_digests([images.paths[row] for row in rows]))
        digests.update(images.pixels.digests[row].hex() for row in rows)
    return {digest[:DIGITS_KEPT] for digest in digests}


def rows_among(images: Collection, digests: Iterable[str]) -> np.ndarray:
    if not (seen := set(digests)):
        return no_rows()
    return np.flatnonzero([not seen.isdisjoint(pair) for pair in short_digests(images)])


def short_digests(images: Collection) -> list[tuple[str, ...]]:
    pairs = zip(file_digests(images.paths), map(bytes.hex, images.pixels.digests), strict=True)
    return [(of_file[:DIGITS_KEPT], of_pixels[:DIGITS_KEPT]) for of_file, of_pixels in pairs]
