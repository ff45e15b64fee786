"""Decide which images each step sees."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from adapt.data.domains import Domain
from adapt.pseudolabels.estimate import TargetEstimate


@dataclass
class Pool:
    """The rows that a domain's batches are drawn from for now, each with its chance."""

    domain: Domain
    rows: np.ndarray
    chances: np.ndarray
    pseudo_labels: np.ndarray | None = None  # [rows, classes]
    weight: float = 1.0  # of a target's loss
    evenness_weight: float = 1.0  # of its neighbour prior and diversity term, which lean toward an even prior

    @classmethod
    def even(cls, domain: Domain) -> "Pool":
        return cls(domain, domain.training, np.ones(len(domain.training)))

    @classmethod
    def of_source(cls, domain: Domain, prior: np.ndarray) -> "Pool":
        labels = domain.images.labels[domain.training]
        return cls(domain, domain.training, prior[labels] / np.bincount(labels)[labels])

    @classmethod
    def of_target(cls, domain: Domain, rows: np.ndarray, estimate: TargetEstimate, prior: Tensor) -> "Pool":
        chances, pseudo_labels = estimate.importance_weights(prior).numpy(), estimate.pseudo_labels.numpy()
        return cls(domain, rows, chances, pseudo_labels, estimate.domain_gap, estimate.evenness_weight)

    def draw(self, count: int, random: np.random.Generator) -> np.ndarray:
        """Positions in the pool, by systematic sampling: each comes up as often as is due, to within one."""
        order = random.permutation(len(self.rows))
        edges = np.cumsum(self.chances[order], dtype=np.float64)
        marks = (random.random() + np.arange(count)) / count * edges[-1]
        return random.permutation(order[np.searchsorted(edges, marks).clip(max=len(order) - 1)])


class Batch(NamedTuple):
    sources: list[Tensor]  # for each source, pixels [m, H, W, C] or features [m, D]
    labels: list[Tensor]
    targets: list[Tensor]
    pseudo_labels: list[Tensor | None]  # for each target, [m, classes]
    weights: list[float]
    evenness_weights: list[float]
    prior: Tensor  # the class prior that the batch is drawn toward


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
        batch = Batch([], [], [], [], weights, evenness_weights, send(self.prior))
        for pool, positions in self.sources:
            rows = pool.rows[positions[step, rank]]
            batch.sources.append(send(pool.domain.images.inputs.take(rows)))
            batch.labels.append(send(pool.domain.images.labels[rows]))
        for pool, positions in self.targets:
            batch.targets.append(send(pool.domain.images.inputs.take(pool.rows[positions[step, rank]])))
            batch.pseudo_labels.append(
                None if pool.pseudo_labels is None else send(pool.pseudo_labels[positions[step, rank]])
            )
        return batch
