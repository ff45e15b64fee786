"""How a target differs from its source: in its mix of classes, in its look, and by classes of its own."""

import math
from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from adapt.pseudolabels.linear import ridge, standardised

PRIOR_FLOOR = 0.1  # of an even share: a class that seems absent is neither switched off nor blown up
SINKHORN_STEPS = 10
MINGLED = 0.4  # within one domain, half of the images are nearest to the other sample
MOST_COMPARED = 1024


def class_prior(pseudo_labels: Tensor) -> Tensor:
    prior = pseudo_labels.mean(0).clamp_min(PRIOR_FLOOR / pseudo_labels.shape[1])
    return prior / prior.sum()


def label_shift(pseudo_labels: Tensor, tolerance: float) -> float:
    """0 for a target whose unevenness is within `tolerance`, rising to 1 at half as much again.

    Unevenness is the prior's KL divergence from an even one, scaled so that a single class has 1.
    """
    prior, classes = class_prior(pseudo_labels), pseudo_labels.shape[1]
    unevenness = (prior @ (prior * classes).log()).item() / math.log(max(classes, 2))
    return min(max(2 * (unevenness / tolerance - 1), 0.0), 1.0)


def common_prior(priors: Sequence[Tensor]) -> Tensor:
    """The geometric mean of the targets' class prior and an even one."""
    return F.normalize(torch.stack(list(priors)).mean(0).sqrt(), p=1, dim=0)


def aligned(pseudo_labels: Tensor, strength: float) -> Tensor:
    """Distribution alignment (Berthelot et al., ICLR 2020), by damped Sinkhorn steps (Chizat et al., 2018).

    Going part of the way to an even prior lets a class that has lost its images to a look-alike win them
    back, and leaves a real label shift.
    """
    if not strength:
        return pseudo_labels
    weights = torch.ones_like(pseudo_labels[0])
    for _ in range(SINKHORN_STEPS):
        prior = F.normalize(pseudo_labels * weights, p=1).mean(0).clamp_min(1e-6)
        weights = F.normalize((weights / prior) ** strength, p=1, dim=0)
    return F.normalize(pseudo_labels * weights, p=1)


def domain_gap(source: Tensor, target: Tensor) -> float:
    """1 where the domains lie apart, and 0 where they mingle: there the source is the better guide."""
    count, random = min(len(source), len(target), MOST_COMPARED), torch.Generator().manual_seed(0)
    source, target = (
        F.normalize(standardised(x)[torch.randperm(len(x), generator=random)[:count].to(x.device)])
        for x in (source, target)
    )
    nearer_the_source = (target @ source.T).amax(1) > (target @ target.T).fill_diagonal_(-1).amax(1)
    return max(0.0, 1 - nearer_the_source.float().mean().item() / MINGLED)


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
