"""Passes of images through the network, with no gradient: for statistics, and for outputs."""

import math
from collections.abc import Iterator, Sequence
from typing import cast

import numpy as np
import torch
from lightning_fabric import Fabric
from torch import Tensor

from adapt.data.batches import Pool
from adapt.data.perturb import UNPERTURBED, Perturbation
from adapt.data.rows import Rows
from adapt.nn.classifier import Blueprint, Network, Outputs, as_inputs
from adapt.nn.convert import evaluating, measuring
from adapt.nn.whitening import split_batch, whitening_layers

VALUES_PER_BATCH = 64 * 3 * 128 * 128
MOST_PER_BATCH = 1024
LEAST_PER_BATCH = 16


def sample_size(blueprint: Blueprint) -> int:
    """How many images a pass can afford: many where they are cheap."""
    return 512 if blueprint.kind == "cnn" else 4096


@torch.no_grad()
def outputs_of(
    network: Network, shares: Sequence[int], inputs: Rows, rows: np.ndarray, view: Perturbation = UNPERTURBED
) -> Outputs:
    """Features and logits, on the CPU, with the frozen statistics of the domain that `shares` names."""
    device, parts = next(network.parameters()).device, []
    with evaluating(network), split_batch(network, shares):
        for batch in inputs.batches(rows, min(256, batch_size_for(inputs))):
            parts.append([values.cpu() for values in network(view(as_inputs(batch.to(device))))])
    return Outputs(*map(torch.cat, zip(*parts, strict=True)))


@torch.no_grad()
def estimate_statistics(
    network: Network, blueprint: Blueprint, domain: int, pools: Sequence[Pool], count: int, fabric: Fabric
) -> None:
    """Replace a domain's statistics by those of `count` images from the pools, shared among the processes."""
    with split_batch(network, blueprint.only(domain)), fabric.autocast():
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
    count = max(LEAST_PER_BATCH * fabric.world_size, min(count, 2 * max(len(pool.rows) for pool in pools)))
    batches = math.ceil(count / fabric.world_size / batch_size_for(pools[0].domain.images.inputs))
    each = math.ceil(count / len(pools))
    drawn = [
        np.array_split(pool.rows[pool.draw(each, random)], batches * fabric.world_size) for pool in pools
    ]
    for number in range(fabric.global_rank, batches * fabric.world_size, fabric.world_size):
        parts = zip(pools, drawn, strict=True)
        yield torch.cat([pool.domain.images.inputs.take(rows[number]) for pool, rows in parts])


def batch_size_for(inputs: Rows) -> int:
    return min(max(LEAST_PER_BATCH, VALUES_PER_BATCH // math.prod(inputs.shape)), MOST_PER_BATCH)
