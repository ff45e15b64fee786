"""Which of two models is right where they disagree, judged without labels.

Where two unlike models agree, they are mostly right. Linear probes learn from those images, and vote on the
others. A probe favours the network that made its features, so one is fitted on each side's features, and
probes on other networks' features break their ties.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from adapt.nn.classifier import Outputs
from adapt.pseudolabels.linear import ridge
from adapt.pseudolabels.scaling import standardised

CLEAR = 2.0  # standard errors
HOPELESS = 0.25  # of the votes: such a student only loses what its teacher knew


class Comparison(NamedTuple):
    """Counts of images, from the challenger's side."""

    images: int
    disputed: int
    won: int
    lost: int

    @property
    def disagreement(self) -> float:
        return self.disputed / self.images

    @property
    def support(self) -> float:
        return self.won / (self.won + self.lost) if self.won + self.lost else 0.5

    @property
    def is_clear(self) -> bool:
        """McNemar's test."""
        return abs(self.won - self.lost) > CLEAR * math.sqrt(self.won + self.lost)

    @property
    def is_hopeless(self) -> bool:
        return self.is_clear and self.support < HOPELESS


def compare(best: Sequence[Outputs], challenger: Sequence[Outputs], *others: Sequence[Outputs]) -> Comparison:
    """From each model's outputs for the same images of each target."""
    return Comparison(*map(sum, zip(*map(_on_one_target, best, challenger, *others), strict=True)))


def _on_one_target(best: Outputs, challenger: Outputs, *others: Outputs) -> Comparison:
    old, new = best.logits.argmax(1), challenger.logits.argmax(1)
    agreed = old == new
    if not agreed.any():
        return Comparison(len(old), len(old), 0, 0)
    known = F.one_hot(old[agreed], best.logits.shape[1]).float()
    votes = torch.stack([_probe(each.features, agreed, known) for each in (best, challenger, *others)])
    for_new, for_old = (votes == new).sum(0), (votes == old).sum(0)
    # A mere lead would let a poor student and its trial win wherever the others name a third class.
    won, lost = ~agreed & (2 * for_new > len(votes)), for_old > for_new
    return Comparison(len(old), int((~agreed).sum()), int(won.sum()), int(lost.sum()))


def _probe(features: Tensor, agreed: Tensor, known: Tensor) -> Tensor:
    """Its answers. All the classes on which the two ever agree count alike."""
    features, present = standardised(features), known.any(0)
    origin = (F.normalize(known, p=1, dim=0).T @ features[agreed])[present].mean(0)
    votes = (features - origin) @ ridge(features[agreed], known, 1.0)
    return torch.where(present, votes, -torch.inf).argmax(1)
