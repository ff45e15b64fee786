"""Pseudo-labels where nothing is left of the source but a trained head."""

from collections.abc import Sequence

import torch
from torch import Tensor

from adapt.pseudolabels.graph import NeighbourGraph
from adapt.pseudolabels.linear import narrowed, whitened
from adapt.pseudolabels.propagation import propagate_with_prior
from adapt.pseudolabels.scaling import relative, standardised


def from_logits(logits: Tensor, views: Sequence[Tensor]) -> Tensor:
    """[N, classes]. The head's weights are the class centres, so its logits are the source's votes.

    `views` are features [N, D]. A foundation model's know no class, but they tell which images belong
    together, and so outvote the head's scattered mistakes.
    """
    each = [whitened(narrowed(standardised(view)), view.shape[1]) for view in views]
    white = torch.cat([own / (own.norm() + 1e-12) for own in each], 1)
    return propagate_with_prior(relative(logits), white, NeighbourGraph(white), 1.0)
