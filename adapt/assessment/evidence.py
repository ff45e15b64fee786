"""What the final model makes of samples of the source and of each target. No target label is among it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch

from adapt.data.augmentation import VIEWS
from adapt.data.domains import Domain
from adapt.nn.classifier import Blueprint, Network, Outputs
from adapt.nn.passes import outputs_of
from adapt.pseudolabels.explanation import Explanation
from adapt.pseudolabels.unknown import Unknown
from adapt.recipes import RECIPES
from adapt.runs.run import SourceSample

IMAGES_PLOTTED = 150


class Estimate(NamedTuple):
    accuracy: float
    low: float
    high: float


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


@dataclass
class Evidence:
    source: SourceSample
    domain: Domain
    rows: np.ndarray  # a random sample of the target
    target: Outputs
    augmented: torch.Tensor  # the logits of strong views of the first of those rows
    assumptions: Assumptions = field(default_factory=Assumptions)
    witnesses: dict[str, torch.Tensor] = field(default_factory=dict)  # other models' logits of `rows`
    measured: Estimate | None = None  # by the user's labels; it then decides in place of the estimate
    worth: dict[str, float] = field(default_factory=dict)  # the sample's size, and accuracies on it
    unknown: Unknown | None = None  # which of `rows` are of no known class, once the run concludes


def sample_source(network: Network, blueprint: Blueprint, sources: Sequence[Domain]) -> SourceSample:
    parts = []
    for domain in sources:
        rows = domain.sample(max(blueprint.kind.sample_size // 2, 8 * len(blueprint.classes)) // len(sources))
        outputs = outputs_of(network, blueprint.only(domain.number), domain.images.inputs, rows)
        parts.append(
            (*outputs, *map(torch.from_numpy, (domain.images.labels[rows], np.isin(rows, domain.held_out))))
        )
    return SourceSample(*map(torch.cat, zip(*parts, strict=True)))


def gather(
    network: Network, blueprint: Blueprint, source: SourceSample, domain: Domain, assumptions: Assumptions
) -> Evidence:
    rows = domain.sample(blueprint.kind.sample_size)
    target = outputs_of(network, blueprint.only(domain.number), domain.images.inputs, rows)
    # The same views whatever the run trained with, so that runs compare.
    _, strong = VIEWS[RECIPES[blueprint.kind.name]["augmentation"]]
    torch.manual_seed(0)
    half = rows[: blueprint.kind.sample_size // 2]
    augmented = outputs_of(network, blueprint.only(domain.number), domain.images.inputs, half, strong)
    target = target._replace(logits=target.logits + assumptions.prior_bias)
    return Evidence(source, domain, rows, target, augmented.logits + assumptions.prior_bias, assumptions)


def unadapted_features(network: Network, blueprint: Blueprint, domain: Domain) -> torch.Tensor:
    """Features of the first sampled images as the first source's statistics leave them."""
    return outputs_of(
        network, blueprint.only(0), domain.images.inputs, domain.sample(IMAGES_PLOTTED)
    ).features
