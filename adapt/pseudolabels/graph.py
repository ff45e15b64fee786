"""The nearest-neighbour graph of a target, over which label propagation runs."""

import torch
import torch.nn.functional as F
from torch import Tensor

NEIGHBOURS = 4
HOPS = 5
NEIGHBOURS_WEIGHT = 0.85  # against an image's own vote
MOST_COMPARED = 4096  # with each image. Among more images, an index finds about so many that lie near it
CELL_SIZE, LLOYD_STEPS = 128, 3


class NeighbourGraph:
    def __init__(self, features: Tensor, neighbours: int = NEIGHBOURS) -> None:
        """Links by angle, which favour mutual neighbours."""
        directions, count = F.normalize(features), min(neighbours + 1, len(features))
        nearest = (_exact if len(directions) <= MOST_COMPARED else _by_inverted_file)(directions, count)
        self.nearest = nearest = nearest[:, 1:] if count > 1 else nearest  # [N, k]
        own = torch.arange(len(nearest), device=nearest.device)[:, None, None]
        self.weights = F.normalize((nearest[nearest] == own).any(2) + 0.05, p=1)

    def mean_of_neighbours(self, values: Tensor) -> Tensor:
        return F.embedding_bag(self.nearest, values, mode="sum", per_sample_weights=self.weights)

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


def _exact(directions: Tensor, count: int) -> Tensor:
    return torch.cat([(rows @ directions.T).topk(count).indices for rows in directions.split(1024)])


def _by_inverted_file(directions: Tensor, count: int) -> Tensor:
    """Each image looks in the k-means cells that are nearest to it (Sivic and Zisserman, ICCV 2003)."""
    centres = directions[::CELL_SIZE]
    for _ in range(LLOYD_STEPS):
        home = (directions @ centres.T).argmax(1)
        centres = F.normalize(torch.zeros_like(centres).index_add_(0, home, directions))
    probed = (directions @ centres.T).topk(MOST_COMPARED // CELL_SIZE).indices
    nearest = torch.arange(len(directions), device=directions.device)[:, None].repeat(1, count)
    likeness = directions.new_full(nearest.shape, -torch.inf)
    askers = (probed.flatten().argsort(stable=True) // probed.shape[1]).split(
        probed.flatten().bincount().tolist()
    )
    for cell, rows in enumerate(askers):
        members = rows[probed[rows, 0] == cell]
        likeness[rows], best = torch.cat([likeness[rows], directions[rows] @ directions[members].T], 1).topk(
            count
        )
        nearest[rows] = torch.cat([nearest[rows], members.expand(len(rows), -1)], 1).gather(1, best)
    return nearest
