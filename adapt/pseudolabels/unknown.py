"""Which images of a target are of no known class? Only labels can tell those from a class with a new look."""

import torch
import torch.nn.functional as F
from torch import Tensor

from adapt.pseudolabels.linear import ridge
from adapt.pseudolabels.scaling import standardised


def find_unknown(features: Tensor, known: Tensor, unknown: Tensor, share: float) -> Tensor:
    """From masks [N] of the labelled images: the `unknown` ones and those most like them, up to `share`."""
    if not unknown.any():
        return unknown
    # If no image was given a class, all the others serve as the known ones.
    features, rows = standardised(features), known | unknown | ~known.any()
    likeness = features @ ridge(features[rows], F.one_hot(unknown[rows].long(), 2).float(), 1.0)[:, 1]
    ranks = (
        likeness.masked_fill(known, -torch.inf)
        .masked_fill(unknown, torch.inf)
        .argsort(descending=True)
        .argsort()
    )
    return (ranks < round(share * len(features))) & ~known | unknown
