"""The nearest-neighbour graph of a target, over which label propagation runs."""

import torch
import torch.nn.functional as F
from torch import Tensor

NEIGHBOURS = 4
HOPS = 5
NEIGHBOURS_WEIGHT = 0.85  # against an image's own vote


class NeighbourGraph:
    def __init__(self, features: Tensor, neighbours: int = NEIGHBOURS) -> None:
        """Links by angle, which favour mutual neighbours."""
        directions, count = F.normalize(features), min(neighbours + 1, len(features))
        nearest = torch.cat([(rows @ directions.T).topk(count).indices for rows in directions.split(1024)])
        self.nearest = nearest = nearest[:, 1:] if count > 1 else nearest  # [N, k]
        own = torch.arange(len(nearest), device=nearest.device)[:, None, None]
        self.weights = F.normalize((nearest[nearest] == own).any(2) + 0.05, p=1)

    def mean_of_neighbours(self, values: Tensor) -> Tensor:
        return (values[self.nearest] * self.weights[:, :, None]).sum(1)

    def diffuse(self, own: Tensor, strength: float = 1) -> Tensor:
        """Spread values [N, D] along the links (Zhou et al., NeurIPS 2003)."""
        spread = own
        for _ in range(HOPS):
            spread = own.lerp(self.mean_of_neighbours(spread), strength * NEIGHBOURS_WEIGHT)
        return spread

    def propagate(self, own: Tensor, strength: float) -> Tensor:
        """Spread probabilities [N, classes], and sharpen them again."""
        return F.normalize(self.diffuse(own, strength).square(), p=1)

    def autocorrelation(self, values: Tensor) -> Tensor:
        """Moran's I (1950): 1 where neighbours have the same values, and 0 where theirs say nothing."""
        centred = values - values.mean(0)
        return (centred * self.mean_of_neighbours(centred)).sum() / (centred.square().sum() + 1e-12)
