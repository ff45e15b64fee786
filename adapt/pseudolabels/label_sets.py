"""Pseudo-labels where an image has several labels: for each class, the probability of a yes.

A linear classifier of the source ranks the target for each class, and its votes are spread over each image's
neighbours. Then each class gets its own threshold, by its share of the source (Xie et al., NeurIPS 2023),
since under one threshold a rare class that the shift has weakened would get no image at all.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from adapt.pseudolabels.estimate import Features, PseudoLabeller, TargetEstimate
from adapt.pseudolabels.linear import side_by_side, standardised
from adapt.pseudolabels.propagation import NeighbourGraph

RIDGE, NEIGHBOURS, SPREAD = 0.5, 6, 0.8
SHARPNESS = 3.0  # from votes with a deviation of 1 to logits
BISECTIONS, WIDEST_BIAS = 20, 32.0
NOISE, STEP = 0.2, 10.0  # of a correction. The step turns an error in probability into logits
FLOOR = 1e-6


@dataclass(frozen=True)
class SetEstimate(TargetEstimate):
    def corrected(self, correction: Any, labels: Tensor) -> TargetEstimate:
        return replace(self, pseudo_labels=correction(labels).to(self.pseudo_labels.device))

    @property
    def prior(self) -> Tensor:
        """Even, since the classes do not compete for the images."""
        return F.normalize(torch.ones_like(self.pseudo_labels[0]), p=1, dim=0)

    def importance(self, prior: Tensor) -> Tensor:
        return torch.ones_like(self.pseudo_labels[:, 0])

    @property
    def evenness_weight(self) -> float:
        return 1.0


class SetCorrection:
    """A Gaussian process regresses the answers' errors on the labelled images, and so mends their like."""

    def __init__(self, views: Sequence[Tensor], answers: Tensor) -> None:
        self.directions = F.normalize(torch.cat([F.normalize(standardised(view)) for view in views], 1))
        self.graph, self.answers = NeighbourGraph(side_by_side(views), NEIGHBOURS), answers

    def __call__(self, given: Tensor) -> Tensor:
        """Probabilities [N, classes]. `given` has the same shape, and is negative where it has no label."""
        given = given.to(self.answers)
        rows = (given >= 0).any(1).nonzero()[:, 0]
        kernel = (2 * (self.directions @ self.directions[rows].T - 1)).exp()
        errors = ((given - self.answers) * (given >= 0))[rows]
        weights = torch.linalg.solve(kernel[rows] + NOISE * torch.eye(len(rows), device=rows.device), errors)
        moved = self.answers.logit(FLOOR) + STEP * self.graph.diffuse(kernel @ weights, SPREAD)
        return torch.where(given >= 0, given, moved.sigmoid())


@dataclass(frozen=True)
class SetLabeller(PseudoLabeller):
    shares: Sequence[float] | None = None  # of the source's images that have each class

    def __call__(self, source: Features, labels: Tensor, target: Features, _: Any = None) -> TargetEstimate:
        there, here = (torch.cat(list(map(standardised, each.views)), 1) for each in (source, target))
        known = labels >= 0
        shares = (labels > 0).sum(0) / known.sum(0).clamp_min(1)
        votes = here @ _ridge(there, (labels - shares) * known)
        gap = self._gap(source, target) if self.measures_gap else 1.0
        return SetEstimate(
            _spread(votes, target, votes.new_tensor(self.shares) if self.shares else shares), gap
        )

    def source_free(self, target: Features, logits: Tensor) -> TargetEstimate:
        """Each class keeps the share that the imported model gives it."""
        return SetEstimate(_spread(logits, target, logits.sigmoid().mean(0)), 1.0)

    def taught(self, probabilities: Tensor) -> TargetEstimate:
        return SetEstimate(probabilities, 1.0)

    def correction(self, source: Features, labels: Tensor, target: Features, estimate: TargetEstimate) -> Any:
        return SetCorrection(target.views, estimate.pseudo_labels)


def _ridge(features: Tensor, wanted: Tensor) -> Tensor:
    count, width = features.shape
    penalty = RIDGE * count * torch.eye(min(count, width), device=features.device)
    if count >= width:
        return torch.linalg.solve(features.T @ features + penalty, features.T @ wanted)
    return features.T @ torch.linalg.solve(features @ features.T + penalty, wanted)


def _spread(votes: Tensor, target: Features, shares: Tensor) -> Tensor:
    graph = NeighbourGraph(side_by_side(target.views), NEIGHBOURS)
    logits = SHARPNESS * standardised(graph.diffuse(votes, SPREAD))
    return (logits + _bias(logits, shares)).sigmoid()


def _bias(logits: Tensor, shares: Tensor) -> Tensor:
    """For each class, what makes its mean probability its share."""
    bias = torch.zeros_like(shares)
    for halvings in range(1, BISECTIONS + 1):
        bias += WIDEST_BIAS / 2**halvings * (shares - (logits + bias).sigmoid().mean(0)).sign()
    return bias
