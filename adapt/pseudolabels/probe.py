"""A linear probe of the source and the given labels.

Propagation takes classes for clusters, and then a few labels go far. Where a class is a fine detail, such as
a crack, the clusters follow something else, and overrule the labels. A probe assumes no clusters.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from adapt.pseudolabels.linear import standardised

INVERSE_PENALTY = 15.0  # scikit-learn's C
LBFGS_STEPS = 25
SECOND_BACKBONE = 0.7  # its features' scale, against the first one's
USUAL_DEVIATIONS = 2  # of a class's count in a random sample


class Weighted(NamedTuple):
    features: Tensor  # [N, D], of about unit length
    labels: Tensor
    weight: float  # of all these together


def logistic_regression(parts: Sequence[Weighted], classes: int, penalty: float) -> tuple[Tensor, Tensor]:
    """The weight [classes, D] and the bias."""
    like = parts[0].features
    weight, bias = (like.new_zeros(classes, *each).requires_grad_() for each in (like.shape[1:], ()))
    optimizer = torch.optim.LBFGS([weight, bias], max_iter=LBFGS_STEPS, line_search_fn="strong_wolfe")

    def loss() -> Tensor:
        optimizer.zero_grad()
        total = penalty / 2 * weight.square().sum()
        for features, labels, share in parts:
            total = total + share * F.cross_entropy(F.linear(features, weight, bias), labels)
        total.backward()
        return total

    optimizer.step(loss)
    return weight.detach(), bias.detach()


def representative(given: Tensor, pseudo_labels: Tensor) -> Tensor:
    """`given` [N], with no more labels of a class than a random sample would hold. The rest become -1.

    A probe takes the labels' shares for the target's, so many of one class, such as a new one, mislead it.
    """
    shares, members = pseudo_labels.mean(0), given[:, None] == torch.arange(pseudo_labels.shape[1]).to(given)
    counts = members.sum(0)
    while True:
        expected = counts.sum() * shares
        most = (expected + USUAL_DEVIATIONS * (expected * (1 - shares)).clamp_min(0).sqrt()).ceil().long()
        if (counts <= most).all():
            return given.where((members & (members.cumsum(0) <= counts)).any(1), -1)
        counts = counts.minimum(most)


class Probe:
    def __init__(self, sources: Sequence[Tensor], labels: Tensor, targets: Sequence[Tensor]) -> None:
        """Each backbone's features [M, D] of the source, and [N, D] of the target, in one space."""

        def joined(views: Sequence[Tensor]) -> Tensor:
            sides = enumerate(zip(views, targets, strict=True))
            return torch.cat(
                [standardised(x, by) * SECOND_BACKBONE**rank / by.shape[1] ** 0.5 for rank, (x, by) in sides],
                1,
            )

        self.source, self.labels, self.target = joined(sources), labels, joined(targets)

    def __call__(self, given: Tensor, classes: int) -> Tensor:
        """The target's logits. `given` [N] is negative where it has no label. The source counts as much."""
        labelled = Weighted(self.target[given >= 0], given[given >= 0], 1)
        penalty = 1 / (INVERSE_PENALTY * len(labelled.labels))
        layer = logistic_regression([Weighted(self.source, self.labels, 1), labelled], classes, penalty)
        return F.linear(self.target, *layer)
