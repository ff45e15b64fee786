"""Which images each step sees.

Statistics per domain align two domains only if both have the same class prior. So where pseudo-labels
give the target's, both sides are drawn toward a common one.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from adapt.pseudolabels.shift import common_prior
from adapt.training.pools import Pool, with_source_replay
from adapt.training.state import State


class Images(NamedTuple):
    """One domain's part of a batch."""

    inputs: Tensor  # pixels [m, H, W, C] or features [m, D]
    labels: Tensor | None  # [m], and -1 where a target image has none
    pseudo_labels: Tensor | None = None  # [m, classes]
    loss_weight: float = 1.0
    evenness_weight: float = 1.0


class Batch(NamedTuple):
    sources: list[Images]
    targets: list[Images]
    prior: Tensor  # the class prior that the batch is drawn toward


def pools(state: State) -> tuple[list[Pool], list[Pool], np.ndarray]:
    """Those of the sources and of the targets, and their common class prior."""
    data, classes = state.data, len(state.model.config.classes)
    prior, targets = np.full(classes, 1 / classes), [Pool.even(domain) for domain in data.targets]
    if state.pseudo_labels:
        common = common_prior([own.estimate.prior for own in state.pseudo_labels])
        prior, pairs = common.numpy(), zip(data.targets, state.pseudo_labels, strict=True)
        targets = [
            Pool.of_target(domain, own.rows, own.estimate, common, state.settings.labelled_share)
            for domain, own in pairs
        ]
        if not state.settings.weigh_by_domain_gap:
            targets = [replace(pool, loss_weight=1.0) for pool in targets]
        if state.target_classes and data.sources:
            replay = data.sources, state.target_classes, prior, state.model.caches_features
            targets = [with_source_replay(pool, *replay) for pool in targets]
    balanced = state.settings.balance_classes or state.pseudo_labels
    sources = [Pool.of_source(each, prior if balanced else None) for each in data.sources]
    return sources, targets, prior


def batches(state: State, interval: int, start: int = 0) -> Iterator[Batch]:
    """From a step of an interval on. They depend on the seed alone, so a resumed run sees the same ones."""
    sources, targets, prior = pools(state)
    used = [pool.with_mirror_images() for pool in sources + (targets if state.method.loss else [])]
    random, fabric = np.random.default_rng([state.settings.seed, interval]), state.fabric
    sizes = [state.settings.batch_size] * len(sources)
    sizes += [state.settings.target_batch_size or state.settings.batch_size] * (len(used) - len(sources))
    drawn = [
        pool.draw(state.interval * fabric.world_size * size, random).reshape(state.interval, -1, size)[
            :, fabric.global_rank
        ]
        for pool, size in zip(used, sizes, strict=True)
    ]

    def send(values: Tensor | np.ndarray) -> Tensor:
        tensor = torch.as_tensor(values)
        tensor = tensor.pin_memory() if fabric.device.type == "cuda" else tensor
        return tensor.to(fabric.device, non_blocking=fabric.device.type == "cuda")

    def images(pool: Pool, positions: np.ndarray) -> Images:
        labels, soft = (
            None if each is None else send(each[positions]) for each in (pool.labels, pool.pseudo_labels)
        )
        return Images(send(pool.take(positions)), labels, soft, pool.loss_weight, pool.evenness_weight)

    for step in range(start, state.interval):
        parts = [images(pool, positions[step]) for pool, positions in zip(used, drawn, strict=True)]
        yield Batch(parts[: len(sources)], parts[len(sources) :], send(prior.astype(np.float32)))
