"""A linear probe of the source and the given labels.

Propagation takes classes for clusters, and then a few labels go far. Where a class is a fine detail, such as
a crack, the clusters follow something else, and overrule the labels. A probe assumes no clusters.
"""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from adapt.pseudolabels.linear import standardised

INVERSE_PENALTY = 15.0  # scikit-learn's C
LBFGS_STEPS = 25
SECOND_BACKBONE = 0.7  # its features' scale, against the first one's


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
        features, labels = self.target[given >= 0], given[given >= 0]
        layer = [features.new_zeros(classes, *each).requires_grad_() for each in (features.shape[1:], ())]
        optimizer = torch.optim.LBFGS(layer, max_iter=LBFGS_STEPS, line_search_fn="strong_wolfe")

        def loss() -> Tensor:
            optimizer.zero_grad()
            total = layer[0].square().sum() / (2 * INVERSE_PENALTY * len(labels))
            for x, y in ((self.source, self.labels), (features, labels)):
                total = total + F.cross_entropy(F.linear(x, *layer), y)
            total.backward()
            return total

        optimizer.step(loss)
        return F.linear(self.target, *layer).detach()
