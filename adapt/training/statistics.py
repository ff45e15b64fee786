"""Estimate the whitening statistics afresh, with the work shared among the processes."""

import math
from collections.abc import Iterator, Sequence
from typing import cast

import numpy as np
import torch
from lightning_fabric import Fabric
from torch import Tensor

from adapt.data.rows import LEAST_PER_BATCH
from adapt.nn.classifier import as_inputs
from adapt.nn.convert import copy_statistics, measuring
from adapt.nn.whitening import split_batch, whitening_layers
from adapt.training.pools import Pool
from adapt.training.sampler import pools
from adapt.training.state import State


def fit_statistics(state: State, count: int) -> None:
    """Of each domain, in place, from `count` unaugmented images with the common class prior."""
    network, (sources, targets, _) = state.model.network, pools(state)
    if not state.method.statistics_per_domain:
        _estimate(state, 0, sources, count)
        copy_statistics(network, 0, to=slice(None))
        sources = []
    for pool in sources + (targets if state.method.fits_target_statistics else []):
        _estimate(state, pool.domain.number, [pool], count)
    for position, domain in enumerate(state.data.targets):
        if not state.adapts(position):
            copy_statistics(network, 0, to=slice(domain.number, domain.number + 1))


def keep_absent_classes(state: State) -> None:
    """With no source images to replay for them, the source's statistics serve (Schneider et al., 2020)."""
    share = 1 - len(state.target_classes) / len(state.model.config.classes)
    for layer in whitening_layers(state.model.network):
        for statistics in (layer.running_mean, layer.running_covariance):
            statistics[-1].lerp_(statistics[0], share)


@torch.no_grad()
def _estimate(state: State, domain: int, pools: Sequence[Pool], count: int) -> None:
    network, fabric = state.model.network, state.fabric
    with fabric.autocast(), split_batch(network, state.model.config.only(domain)):
        for seen, batch in enumerate(_mixed_batches(pools, count, fabric), 1):
            with measuring(network, momentum=1 / seen):
                network(as_inputs(batch.to(fabric.device)))
    if fabric.world_size > 1:
        for layer in whitening_layers(network):
            for statistics in (layer.running_mean, layer.running_covariance):
                statistics[domain] = cast(Tensor, fabric.all_reduce(statistics[domain].clone()))


def _mixed_batches(pools: Sequence[Pool], count: int, fabric: Fabric) -> Iterator[Tensor]:
    random = np.random.default_rng(0)
    # Weighted draws repeat some images and miss others, so small pools are gone through twice.
    count = max(LEAST_PER_BATCH * fabric.world_size, min(count, 2 * max(len(pool) for pool in pools)))
    batches = math.ceil(count / fabric.world_size / pools[0].domain.inputs.batch_size)
    each = math.ceil(count / len(pools))
    drawn = [np.array_split(pool.draw(each, random), batches * fabric.world_size) for pool in pools]
    for number in range(fabric.global_rank, batches * fabric.world_size, fabric.world_size):
        parts = zip(pools, drawn, strict=True)
        yield torch.cat([pool.take(positions[number]) for pool, positions in parts])
