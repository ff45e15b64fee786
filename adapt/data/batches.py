"""Decide which images each step sees."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from adapt.data.pools import Pool


class Batch(NamedTuple):
    sources: list[Tensor]  # for each source, pixels [m, H, W, C] or features [m, D]
    labels: list[Tensor]
    targets: list[Tensor]
    pseudo_labels: list[Tensor | None]  # for each target, [m, classes]
    weights: list[float]
    evenness_weights: list[float]
    prior: Tensor  # the class prior that the batch is drawn toward
    given: dict[int, Tensor]  # for the targets that have labels, [m] with -1 where an image has none


class Batches:
    """The batches of one interval. They depend on the seed alone, so a resumed run sees the same ones."""

    def __init__(
        self,
        sources: list[Pool],
        targets: list[Pool],
        prior: np.ndarray,
        shape: tuple[int, int, int],  # steps, processes, images
        seed: list[int],
    ) -> None:
        random = np.random.default_rng(seed)
        self.sources, self.targets = (
            [(pool, pool.draw(int(np.prod(shape)), random).reshape(shape)) for pool in pools]
            for pools in (sources, targets)
        )
        self.prior = torch.tensor(prior, dtype=torch.float32)

    def get(self, step: int, rank: int, device: torch.device) -> Batch:
        def send(values: Tensor | np.ndarray) -> Tensor:
            tensor = torch.as_tensor(values)
            return (tensor.pin_memory() if device.type == "cuda" else tensor).to(device, non_blocking=True)

        pools = [pool for pool, _ in self.targets]
        weights, evenness_weights = [pool.weight for pool in pools], [pool.evenness_weight for pool in pools]
        batch = Batch([], [], [], [], weights, evenness_weights, send(self.prior), {})
        for pool, positions in self.sources:
            assert pool.labels is not None
            batch.sources.append(send(pool.take(positions[step, rank])))
            batch.labels.append(send(pool.labels[positions[step, rank]]))
        for number, (pool, positions) in enumerate(self.targets):
            if (given := pool.given) is not None:
                batch.given[number] = send(given[positions[step, rank]])
            batch.targets.append(send(pool.take(positions[step, rank])))
            batch.pseudo_labels.append(
                None if pool.labels is None else send(pool.labels[positions[step, rank]])
            )
        return batch
