"""Images that occur twice where they should not: as exact copies, or as near copies."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import torch

from adapt.data.domains import Data, Domain
from adapt.data.near_copies import appearance, class_spread, has_near_copy, near_copies
from adapt.datasets.walking import Warn
from adapt.distributed import in_first_process

MOST_ASKED, MOST_SAMPLED = 400, 4096  # rows among which near copies are looked for, besides the labelled
USUAL_SPREAD = 0.5
MOST_COMPARED = 20_000  # images of a source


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


def without_copies(data: Data, warn: Warn) -> Data:
    """Leave out the evaluation images that are copies or near copies of labelled training images."""
    if not (own := data.evaluation):
        return data
    every = np.arange(len(own.images))
    known = {key for domain in data.sources for key in domain.images.pixels.digests}
    is_copy = np.array([key in known for key in own.images.pixels.digests])
    is_near = np.zeros_like(is_copy)
    if labelled := [(each, each.answered[:MOST_COMPARED]) for each in data.domains if len(each.answered)]:
        others = torch.cat([appearance(domain.inputs, rows) for domain, rows in labelled])
        is_near = has_near_copy(appearance(own.inputs, every), others, _spread(data)) & ~is_copy
    for found, what in ((is_copy, "copies of source images"), (is_near, "near copies of labelled images")):
        if found.any():
            warn(
                f"{found.sum():,} of the {len(every):,} images of '{own.images.folder}' are not scored, "
                f"since they are {what}, such as '{own.images.paths[found.argmax()]}'"
            )
    scored = every[~is_copy & ~is_near]
    return replace(data, evaluation=replace(own, training=scored) if len(scored) else None)


def _groups(domain: Domain, data: Data) -> np.ndarray:
    """A network that trains has no fixed features of its own, so a second backbone's serve, or the pixels."""
    by_second = len(domain.inputs.shape) > 1 and domain.auxiliary is not None
    view = domain.auxiliary if by_second and domain.auxiliary else domain.inputs
    sampled = domain.sample(0 if by_second else MOST_SAMPLED)
    rows = np.unique(np.concatenate([domain.order[:MOST_ASKED], domain.answered[:MOST_SAMPLED], sampled]))
    # The user's groups stand as they are, since a few false links would chain them all into one.
    groups, rows = domain.groups.copy(), rows[np.bincount(domain.groups)[domain.groups[rows]] == 1]
    if len(rows):
        groups[rows] = rows[near_copies(appearance(view, rows), _spread(data, by_second))]
    return groups


def _spread(data: Data, by_second: bool = False) -> float:
    """Within the source's classes. A retargeted run has kept features of the source, but no pixels."""
    if data.has_only_a_head:
        return USUAL_SPREAD
    if sample := data.source_sample:
        if by_second and sample.second is not None and sample.second_labels is not None:
            return class_spread(sample.second, sample.second_labels)
        return (
            class_spread(sample.features, sample.labels)
            if len(data.targets[0].inputs.shape) == 1
            else USUAL_SPREAD
        )
    source = data.sources[0]
    view = source.auxiliary if by_second and source.auxiliary else source.inputs
    rows = source.sample(MOST_ASKED // 4 if by_second else MOST_SAMPLED // 2)
    return class_spread(appearance(view, rows), torch.from_numpy(source.labels[rows]))


def warn_of_copies(
    sources: Sequence[Domain], targets: Sequence[Domain], classes: list[str], warn: Warn
) -> None:
    first: dict[bytes, tuple[str, int]] = {}
    conflicts = []
    for images in (domain.images for domain in sources):
        for key, path, label in zip(images.pixels.digests, images.paths, images.labels, strict=True):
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
            for key, path in zip(images.pixels.digests, images.paths, strict=True)
            if key in first
        ]
        if pairs:
            warn(
                f"{len(pairs):,} of the {len(images):,} images in the target '{images.folder}' are copies of "
                f"source images, such as '{pairs[0][0]}' of '{pairs[0][1]}'. They flatter any measured "
                "accuracy; remove them from the target"
            )
