"""Decide which images each step sees.

Statistics per domain align two domains only if both have the same mix of classes. So where a survey has
estimated the target's mix, both sides are drawn toward a common one, halfway between it and an even mix.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from adapt.data.domains import Domain

RAREST_SHARE = 0.1  # of an even share: a class that seems absent is not blown up from a few mistakes


@dataclass
class Pool:
    """The rows that a domain's batches are drawn from for now, each with its chance."""

    domain: Domain
    rows: np.ndarray
    chances: np.ndarray
    beliefs: np.ndarray | None = None  # [rows, classes], from a survey
    weight: float = 1.0  # of a target's loss
    guidance: float = 1.0  # of its neighbour prior and diversity term, which both lean toward even shares

    @classmethod
    def even(cls, domain: Domain) -> "Pool":
        return cls(domain, domain.training, np.ones(len(domain.training)))

    @classmethod
    def of_source(cls, domain: Domain, mix: np.ndarray) -> "Pool":
        labels = domain.images.labels[domain.training]
        return cls(domain, domain.training, mix[labels] / np.bincount(labels)[labels])

    def draw(self, count: int, random: np.random.Generator) -> np.ndarray:
        """Positions in the pool, by systematic sampling: each comes up as often as is due, to within one."""
        order = random.permutation(len(self.rows))
        edges = np.cumsum(self.chances[order], dtype=np.float64)
        marks = (random.random() + np.arange(count)) / count * edges[-1]
        return random.permutation(order[np.searchsorted(edges, marks).clip(max=len(order) - 1)])


def skew(beliefs: np.ndarray, tolerance: float) -> float:
    """0 for a target whose unevenness is within `tolerance`, rising to 1 at half as much again.

    Unevenness is 0 for even class shares, and 1 where a single class has everything.
    """
    shares, classes = _shares(beliefs), beliefs.shape[1]
    unevenness = shares @ np.log(shares * classes) / np.log(classes)
    return np.clip(2 * (unevenness / tolerance - 1), 0, 1)


def trusted_shares(beliefs: np.ndarray, tolerance: float) -> np.ndarray:
    """A target's class shares, taken as even unless they are more uneven than `tolerance`.

    A network that confuses two classes also sees uneven shares, and following those would make its mistake
    permanent.
    """
    shares = _shares(beliefs) ** (skew(beliefs, tolerance) if tolerance else 1)
    return shares / shares.sum()


def _shares(beliefs: np.ndarray) -> np.ndarray:
    shares = np.maximum(beliefs.mean(0), RAREST_SHARE / beliefs.shape[1])
    return shares / shares.sum()


def common_mix(shares: list[np.ndarray]) -> np.ndarray:
    """The geometric mean of the targets' class shares and even ones."""
    mix = np.sqrt(np.mean(shares, axis=0))
    return mix / mix.sum()


class Batch(NamedTuple):
    sources: list[Tensor]  # for each source, pixels [m, H, W, C] or features [m, D]
    labels: list[Tensor]
    targets: list[Tensor]
    beliefs: list[Tensor | None]  # for each target, [m, classes]
    weights: list[float]
    guidance: list[float]
    mix: Tensor  # the class shares that the batch is drawn toward


class Batches:
    """The batches of one round. They depend on the seed alone, so a resumed run sees the same ones."""

    def __init__(
        self,
        sources: list[Pool],
        targets: list[Pool],
        mix: np.ndarray,
        shape: tuple[int, int, int],  # steps, processes, images
        seed: list[int],
    ) -> None:
        random = np.random.default_rng(seed)
        self.sources, self.targets = (
            [(pool, pool.draw(int(np.prod(shape)), random).reshape(shape)) for pool in pools]
            for pools in (sources, targets)
        )
        self.mix = torch.tensor(mix, dtype=torch.float32)

    def get(self, step: int, rank: int, device: torch.device) -> Batch:
        def send(values: Tensor | np.ndarray) -> Tensor:
            tensor = torch.as_tensor(values)
            return (tensor.pin_memory() if device.type == "cuda" else tensor).to(device, non_blocking=True)

        pools = [pool for pool, _ in self.targets]
        weights, guidance = [pool.weight for pool in pools], [pool.guidance for pool in pools]
        batch = Batch([], [], [], [], weights, guidance, send(self.mix))
        for pool, positions in self.sources:
            rows = pool.rows[positions[step, rank]]
            batch.sources.append(send(pool.domain.images.inputs.take(rows)))
            batch.labels.append(send(pool.domain.images.labels[rows]))
        for pool, positions in self.targets:
            batch.targets.append(send(pool.domain.images.inputs.take(pool.rows[positions[step, rank]])))
            batch.beliefs.append(None if pool.beliefs is None else send(pool.beliefs[positions[step, rank]]))
        return batch
