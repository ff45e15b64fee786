"""A target beside its source in the feature space of a frozen backbone, with no statistics per domain."""

from dataclasses import dataclass, replace
from typing import Self

import torch
import torch.nn.functional as F
from torch import Tensor

from adapt.pseudolabels.graph import NeighbourGraph
from adapt.pseudolabels.linear import (
    discriminant,
    narrowed,
    on_source_scale,
    relative,
    ridge,
    scaled,
    whitened,
)
from adapt.pseudolabels.propagation import SHARPNESS

DISCRIMINANT_SHRINKAGE = 5.0
SECOND_BACKBONE = 0.5  # its weight, against the first one's


@dataclass(frozen=True)
class FrozenTarget:
    features: Tensor  # [N, D], on the source's scale, and from the mean of its class centres
    source_centres: Tensor  # [classes, D]
    unadapted: Tensor  # [N, classes], the scores of the source's classifier
    votes: Tensor  # [N, classes], of all that is known from the source, with the target centred on itself
    whitened: Tensor
    graph: NeighbourGraph

    @classmethod
    def seen_from(cls, source: Tensor, known: Tensor, target: Tensor) -> Self:
        """`known` is the source's labels, one-hot."""
        members = F.normalize(known, p=1, dim=0)
        source, target = on_source_scale(source, known, target)
        white = whitened(narrowed(target - target.mean(0)), target.shape[1])
        # The ridge tells look-alikes apart by fine detail, and the discriminant survives a larger shift.
        by_ridge = target @ ridge(source, known)
        by_discriminant = target @ discriminant(source, known, DISCRIMINANT_SHRINKAGE)
        votes = relative(relative(by_ridge) + relative(by_discriminant))
        return cls(target, members.T @ source, by_ridge, votes, white, NeighbourGraph(white))

    @property
    def answers(self) -> Tensor:
        """The unadapted ones, one-hot."""
        return F.one_hot(self.unadapted.argmax(1), self.unadapted.shape[1]).float()

    @property
    def soft_answers(self) -> Tensor:
        """The unadapted ones, as probabilities."""
        return (SHARPNESS * scaled(self.unadapted - self.unadapted.mean(1, keepdim=True))).softmax(1)

    def with_second_backbone(self, other: Self) -> Self:
        """Another backbone errs differently, so it votes, and shares in the choice of neighbours."""
        own, second = (each.whitened / (each.whitened.norm() + 1e-12) for each in (self, other))
        white = torch.cat([own, SECOND_BACKBONE**0.5 * second], 1)
        votes = self.votes + SECOND_BACKBONE * other.votes
        return replace(self, votes=votes, whitened=white, graph=NeighbourGraph(white))

    def with_class_names(self, on_source: Tensor, known: Tensor, on_target: Tensor) -> Self:
        """Zero-shot scores (Radford et al., ICML 2021) vote as far as they are right on the source."""
        return replace(self, votes=self.votes + skill(on_source, known) * relative(on_target))


def skill(scores: Tensor, known: Tensor) -> Tensor:
    """From 0 to 1: the accuracy per class, above what luck would give.

    Meaningless names sort whole classes at random, so luck is two deviations of that many guesses. Two
    classes can never beat that.
    """
    classes, members = known.shape[1], F.normalize(known, p=1, dim=0)
    right = F.one_hot((scores - (members.T @ scores).mean(0)).argmax(1), classes) * members
    luck = (1 + 2 * (1 - 1 / classes) ** 0.5) / classes
    return (right.sum() / classes - luck).clamp_min(0) / max(1 - luck, 1e-12)
