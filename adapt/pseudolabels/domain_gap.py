"""How far apart two domains lie, by a nearest-neighbour two-sample test (Schilling, JASA 1986)."""

import torch
import torch.nn.functional as F
from torch import Tensor

from adapt.pseudolabels.scaling import standardised

MINGLED = 0.4  # within one domain, half of the images are nearest to the other sample
MOST_COMPARED = 1024


def domain_gap(source: Tensor, target: Tensor) -> float:
    """1 where the domains lie apart, and 0 where they mingle: there the source is the better guide."""
    count, random = min(len(source), len(target), MOST_COMPARED), torch.Generator().manual_seed(0)
    source, target = (
        F.normalize(standardised(x)[torch.randperm(len(x), generator=random)[:count].to(x.device)])
        for x in (source, target)
    )
    nearer_the_source = (target @ source.T).amax(1) > (target @ target.T).fill_diagonal_(-1).amax(1)
    return max(0.0, 1 - nearer_the_source.float().mean().item() / MINGLED)
