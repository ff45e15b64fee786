"""Domain shift or label shift? Either can explain why a target's mean lies away from the source's.

If the domain has shifted, centring the target on itself undoes that. If the target only holds few of the
classes, the same step spreads them over all the names. A logistic regression tells which it is, and
benchmarks/shift_type.py fits its weights.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from adapt.pseudolabels.fitted import FITTED
from adapt.pseudolabels.frozen import FrozenTarget

MOST_RISK = 0.11  # the share of answers that the other type of shift would change, times its probability


class ShiftFeatures(NamedTuple):
    """Each is larger where centring is likelier to help."""

    coverage: float  # of the classes by the unadapted answers: 0 for one class, and 1 for all alike
    classes: float  # their effective number: the more there are, the less their prior can move the mean
    coherence: float  # of the source's votes among neighbours: classes form clusters, and noise does not
    displacement: float  # log of the part of the mean's move that the answers leave, over the spread


@dataclass(frozen=True)
class ShiftType:
    domain_shift: float  # its probability; the rest is that of label shift alone
    disagreement: float  # the share of the images that the two types of shift name differently

    @property
    def adapts(self) -> bool:
        return self.domain_shift > 1 - self.domain_shift

    @property
    def ambiguous(self) -> bool:
        # The regression is too sure of itself on new kinds of image, so its odds count by their root.
        less, more = sorted((self.domain_shift**0.5, (1 - self.domain_shift) ** 0.5))
        return less / (less + more) * self.disagreement > MOST_RISK


def judge_shift(backbones: list[FrozenTarget], adapted: Tensor) -> ShiftType:
    """The run's own backbone comes first. `adapted` are the pseudo-labels under a domain shift."""
    odds = log_odds(torch.tensor(list(map(shift_features, backbones))).mean(0).tolist())
    disagreement = (adapted.argmax(1) != backbones[0].unadapted.argmax(1)).float().mean()
    return ShiftType(odds.sigmoid().item(), disagreement.item())


def log_odds(features: list[float]) -> Tensor:
    """Of a domain shift."""
    fit = FITTED["shift_type"]
    weights = torch.tensor([fit["weights"][name] for name in ShiftFeatures._fields])
    return fit["intercept"] + weights @ torch.tensor(features)


def shift_features(target: FrozenTarget) -> ShiftFeatures:
    prior, mean = target.answers.mean(0), target.features.mean(0)
    perplexity = torch.special.entr(prior).sum().exp().item()
    # Not the residual to the span of the centres, which is the whole space if there are many classes.
    unexplained = (mean - prior @ target.source_centres).norm()
    spread = (target.features - mean).square().sum(1).mean().sqrt()
    # A sample's own mean is off by about its spread over the root of its size, so less than that is noise.
    displacement = (unexplained / (spread + 1e-12)).clamp(len(target.features) ** -0.5, 2).log()
    coherence = target.graph.autocorrelation(target.unadapted)
    return ShiftFeatures(
        (perplexity - 1) / (len(prior) - 1), perplexity, coherence.item(), displacement.item()
    )
