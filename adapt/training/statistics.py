"""Estimate a domain's whitening statistics afresh, with the work shared among the processes."""

import math
from collections.abc import Iterator, Sequence
from typing import cast

import numpy as np
import torch
from lightning_fabric import Fabric
from torch import Tensor

from adapt.data.pools import Pool
from adapt.nn.classifier import Blueprint, Network
from adapt.nn.passes import LEAST_PER_BATCH, batch_size_for, measure_statistics
from adapt.nn.whitening import whitening_layers


def estimate_statistics(
    network: Network, blueprint: Blueprint, domain: int, pools: Sequence[Pool], count: int, fabric: Fabric
) -> None:
    """Replace a domain's statistics by those of `count` images from the pools."""
    with fabric.autocast():
        measure_statistics(network, blueprint.only(domain), _mixed_batches(pools, count, fabric))
    if fabric.world_size > 1:
        for layer in whitening_layers(network):
            for statistics in (layer.running_mean, layer.running_covariance):
                statistics[domain] = cast(Tensor, fabric.all_reduce(statistics[domain].clone()))


def _mixed_batches(pools: Sequence[Pool], count: int, fabric: Fabric) -> Iterator[Tensor]:
    random = np.random.default_rng(0)
    # Weighted draws repeat some images and miss others, so small pools are gone through twice.
    count = max(LEAST_PER_BATCH * fabric.world_size, min(count, 2 * max(len(pool) for pool in pools)))
    batches = math.ceil(count / fabric.world_size / batch_size_for(pools[0].domain.images.inputs))
    each = math.ceil(count / len(pools))
    drawn = [np.array_split(pool.draw(each, random), batches * fabric.world_size) for pool in pools]
    for number in range(fabric.global_rank, batches * fabric.world_size, fabric.world_size):
        parts = zip(pools, drawn, strict=True)
        yield torch.cat([pool.take(positions[number]) for pool, positions in parts])
