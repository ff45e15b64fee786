"""Domain shift or label shift? Either can explain why a target's mean lies away from the source's.

If the domain has shifted, centring the target on itself undoes that. If the target only holds few of the
classes, the same step spreads them over all the names. No one sign tells which, so three are weighed.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from adapt.fitted import FITTED
from adapt.pseudolabels.frozen import SECOND_BACKBONE, FrozenTarget

MOST_RISK = 0.11  # the share of answers that the other explanation would change, times its probability


class ShiftFeatures(NamedTuple):
    """Each is larger where centring is likelier to help."""

    coverage: float  # of the classes by the unadapted answers: 0 for one class, and 1 for all alike
    coherence: float  # of the source's votes among neighbours: classes form clusters, and noise does not
    displacement: float  # log of the part of the mean's move that no class prior explains, over the spread


@dataclass(frozen=True)
class ShiftType:
    domain_shift: float  # its probability; the rest is that of label shift alone
    disagreement: float  # the share of the images that the two explanations name differently

    @property
    def adapts(self) -> bool:
        return self.domain_shift > 0.5

    @property
    def ambiguous(self) -> bool:
        # The regression is too sure of itself on new kinds of image, so its odds count by their root.
        less, more = sorted((self.domain_shift**0.5, (1 - self.domain_shift) ** 0.5))
        return less / (less + more) * self.disagreement > MOST_RISK


def judge_shift(target: FrozenTarget, second: FrozenTarget | None, adapted: Tensor) -> ShiftType:
    """`second` is a second backbone's view, and `adapted` the pseudo-labels under a domain shift."""
    odds = _log_odds(target)
    if second is not None:
        odds = (odds + SECOND_BACKBONE * _log_odds(second)) / (1 + SECOND_BACKBONE)
    disagreement = (adapted.argmax(1) != target.unadapted.argmax(1)).float().mean()
    return ShiftType(torch.tensor(odds).sigmoid().item(), disagreement.item())


def _log_odds(target: FrozenTarget) -> float:
    fit = FITTED["shift_type"]
    return fit["intercept"] + sum(
        weight * sign for weight, sign in zip(fit["weights"], shift_features(target), strict=True)
    )


def shift_features(target: FrozenTarget) -> ShiftFeatures:
    classes, mean = target.unadapted.shape[1], target.features.mean(0)
    perplexity = torch.special.entr(target.answers.mean(0)).sum().exp()
    directions = torch.linalg.svd(target.source_centres, full_matrices=False).Vh[: classes - 1]
    unexplained = (mean - directions @ mean @ directions).norm()
    spread = (target.features - mean).square().sum(1).mean().sqrt()
    # A sample's own mean is off by about its spread over the root of its size, so less than that is noise.
    displacement = (unexplained / (spread + 1e-12)).clamp(len(target.features) ** -0.5, 2).log()
    coverage = (perplexity - 1) / (classes - 1)
    return ShiftFeatures(
        coverage.item(), target.graph.autocorrelation(target.unadapted).item(), displacement.item()
    )
