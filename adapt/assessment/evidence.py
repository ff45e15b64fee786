"""What the final model makes of samples of the source and of each target. No target label is among it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch

from adapt.data.domains import Domain
from adapt.nn.classifier import Blueprint, Network, Outputs
from adapt.nn.inner import keeping_inner_features
from adapt.nn.passes import outputs_of
from adapt.pseudolabels.explanation import Explanation
from adapt.pseudolabels.unknown import Unknown
from adapt.runs.run import SourceSample

IMAGES_PLOTTED = 150
LEAST_PER_CLASS = 8  # in a sample, on average


class Estimate(NamedTuple):
    accuracy: float
    low: float
    high: float


class Opinion(NamedTuple):
    """Another model's, of the sampled target images."""

    answers: torch.Tensor  # [N], and negative for an image that it was not shown
    weight: float


@dataclass
class Assumptions:
    """What adapting took the target to be."""

    prior_bias: torch.Tensor | float = 0.0
    explanation: Explanation | None = None
    stated: tuple[int, ...] = ()  # the classes that the user says it holds

    @property
    def is_narrow(self) -> bool:
        """Whether it may hold few of the classes."""
        return bool(self.stated) or (self.explanation is not None and not self.explanation.adapts)

    def ruled_out(self, classes: int) -> torch.Tensor:
        """What to add to votes [N, classes], so that none goes to a class that is stated to be absent."""
        return torch.full((classes,), -torch.inf).index_fill(
            0, torch.tensor(self.stated or range(classes)), 0
        )


@dataclass
class Evidence:
    source: SourceSample
    domain: Domain
    rows: np.ndarray  # a random sample of the target
    target: Outputs
    assumptions: Assumptions = field(default_factory=Assumptions)
    inner: torch.Tensor | None = None  # a trained network's features before its last stage
    opinions: list[Opinion] = field(default_factory=list)
    measured: Estimate | None = None  # by the user's labels; it then decides in place of the estimate
    worth: dict[str, float] = field(default_factory=dict)  # the sample's size, and accuracies on it
    unknown: Unknown | None = None  # which of `rows` are of no known class, once the run concludes


def source_rows(blueprint: Blueprint, domain: Domain) -> np.ndarray:
    count = max(blueprint.kind.sample_size // 2, LEAST_PER_CLASS * len(blueprint.classes))
    return domain.sample(count // len(blueprint.sources))


def sample_source(network: Network, blueprint: Blueprint, sources: Sequence[Domain]) -> SourceSample:
    parts = []
    with keeping_inner_features(network) as inner:
        for domain in sources:
            rows = source_rows(blueprint, domain)
            outputs = outputs_of(network, blueprint.only(domain.number), domain.images.inputs, rows)
            facts = domain.images.labels[rows], np.isin(rows, domain.held_out)
            parts.append((*outputs, *map(torch.from_numpy, facts)))
    features, logits, labels, held_out = map(torch.cat, zip(*parts, strict=True))
    return SourceSample(features, logits, labels, held_out, torch.cat(inner).bfloat16() if inner else None)


def gather(
    network: Network, blueprint: Blueprint, source: SourceSample, domain: Domain, assumptions: Assumptions
) -> Evidence:
    rows = domain.sample(max(blueprint.kind.sample_size, LEAST_PER_CLASS * len(blueprint.classes)))
    with keeping_inner_features(network) as inner:
        target = outputs_of(network, blueprint.only(domain.number), domain.images.inputs, rows)
    target = target._replace(logits=target.logits + assumptions.prior_bias)
    return Evidence(source, domain, rows, target, assumptions, torch.cat(inner) if inner else None)


def unadapted_features(network: Network, blueprint: Blueprint, domain: Domain) -> torch.Tensor:
    """Features of the first sampled images as the first source's statistics leave them."""
    return outputs_of(
        network, blueprint.only(0), domain.images.inputs, domain.sample(IMAGES_PLOTTED)
    ).features
