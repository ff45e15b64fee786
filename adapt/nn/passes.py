"""Passes of images through a network, with no gradient: for its outputs, and for its statistics."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from adapt.nn.classifier import Network, Outputs, as_inputs
from adapt.nn.convert import evaluating, measuring
from adapt.nn.whitening import split_batch

VALUES_PER_BATCH = 64 * 3 * 128 * 128
MOST_PER_BATCH = 1024
LEAST_PER_BATCH = 16


class Inputs(Protocol):
    """Pixels or features, a row for each image."""

    shape: tuple[int, ...]

    def batches(self, indices: np.ndarray, size: int) -> Iterator[Tensor]: ...


@torch.no_grad()
def outputs_of(
    network: Network,
    shares: Sequence[int],
    inputs: Inputs,
    rows: np.ndarray,
    view: Callable[[Tensor], Tensor] = lambda images: images,
) -> Outputs:
    """Features and logits, on the CPU, with the frozen statistics of the domain that `shares` names."""
    device, parts = next(network.parameters()).device, []
    with evaluating(network), split_batch(network, shares):
        for batch in inputs.batches(rows, min(256, batch_size_for(inputs))):
            parts.append([values.cpu() for values in network(view(as_inputs(batch.to(device))))])
    return Outputs(*map(torch.cat, zip(*parts, strict=True)))


@torch.no_grad()
def measure_statistics(network: Network, shares: Sequence[int], batches: Iterable[Tensor]) -> None:
    """Replace the statistics of the domain that `shares` names by the mean of those of the batches."""
    device = next(network.parameters()).device
    with split_batch(network, shares):
        for seen, batch in enumerate(batches, 1):
            with measuring(network, momentum=1 / seen):
                network(as_inputs(batch.to(device)))


def batch_size_for(inputs: Inputs) -> int:
    return min(max(LEAST_PER_BATCH, VALUES_PER_BATCH // math.prod(inputs.shape)), MOST_PER_BATCH)
