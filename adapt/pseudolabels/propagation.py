"""Soft pseudo-labels by label propagation (Iscen et al., CVPR 2019), taking the domain to have shifted.

Two classifiers vote: one fitted to the source's labels, and one to the current pseudo-labels. The votes are
spread over each image's nearest target neighbours, and the target is centred anew on the mean of its class
centres, which does not depend on how many images each class has.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from adapt.pseudolabels.linear import (
    class_centres,
    narrowed,
    ridge,
    scaled,
    standardised,
    whitened,
)

NEIGHBOURS = 4
HOPS = 5
NEIGHBOURS_WEIGHT = 0.85  # against an image's own vote
MOST_COMPARED = 4096  # with each image. Among more images, an index finds about so many that lie near it
CELL_SIZE, LLOYD_STEPS = 128, 3

ITERATIONS, SINKHORN_STEPS = 10, 10
SHARPNESS = 4.0  # from votes with a deviation of 1 to logits
TARGET_VOTE = 2.0  # against the source's
PRIOR_POWER = 0.5  # at 1, a class that starts behind never catches up


class NeighbourGraph:
    def __init__(self, features: Tensor, neighbours: int = NEIGHBOURS) -> None:
        """Links by angle, which favour mutual neighbours."""
        directions, count = F.normalize(features), min(neighbours + 1, len(features))
        nearest = _nearest(directions, count)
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


def _nearest(directions: Tensor, count: int) -> Tensor:
    if len(directions) <= MOST_COMPARED:
        return torch.cat([(rows @ directions.T).topk(count).indices for rows in directions.split(1024)])
    # Each image looks in the k-means cells that are nearest to it (Sivic and Zisserman, ICCV 2003).
    centres = directions[::CELL_SIZE]
    for _ in range(LLOYD_STEPS):
        home = (directions @ centres.T).argmax(1)
        centres = F.normalize(torch.zeros_like(centres).index_add_(0, home, directions))
    probed = (directions @ centres.T).topk(MOST_COMPARED // CELL_SIZE).indices
    nearest = torch.arange(len(directions), device=directions.device)[:, None].repeat(1, count)
    likeness = directions.new_full(nearest.shape, -torch.inf)
    cells = probed.flatten()
    askers = (cells.argsort(stable=True) // probed.shape[1]).split(cells.bincount().tolist())
    for cell, rows in enumerate(askers):
        members = rows[probed[rows, 0] == cell]
        in_cell = directions[rows] @ directions[members].T
        likeness[rows], best = torch.cat([likeness[rows], in_cell], 1).topk(count)
        nearest[rows] = torch.cat([nearest[rows], members.expand(len(rows), -1)], 1).gather(1, best)
    return nearest


def propagate_with_prior(
    votes: Tensor, white: Tensor, graph: NeighbourGraph, gap: float, given: Tensor | None = None
) -> Tensor:
    """Soft pseudo-labels from `votes` [N, classes], along with their prior, by EM (Saerens et al., 2002).

    With the domain `gap` at 0, the votes alone decide. `given` [N, classes] is one-hot where an image has a
    label, and 0 elsewhere. Those images are clamped, and the votes, which the labels have set, stay put.
    """
    logits = SHARPNESS * scaled(votes)
    for _ in range(ITERATIONS):
        soft = clamped(graph.propagate(clamped(logits.softmax(1), given), gap), given)
        by_source = _recentred(votes, soft) if given is None else scaled(votes)
        by_target = _recentred(white @ class_centres(white, soft).T, soft)
        # In a target of one class, the differences between its images are noise.
        variety = (1 - soft.mean(0).square().sum()) / (1 - 1 / max(2, soft.shape[1]))
        weight = variety * (gap * TARGET_VOTE if given is None else 1)
        logits = SHARPNESS * scaled(by_source + weight * by_target) + PRIOR_POWER * (soft.sum(0) + 1).log()
    return clamped(F.normalize(logits.softmax(1) * soft.sqrt(), p=1), given)


def clamped(soft: Tensor, given: Tensor | None) -> Tensor:
    return soft if given is None else given + soft * (1 - given.sum(1, keepdim=True))


def propagate_evenly(source: Tensor, known: Tensor, target: Tensor, gap: float, alignment: float) -> Tensor:
    """Soft pseudo-labels [N, classes] with no prior, for features that are still being learnt.

    Those confuse classes early on, and a prior would make that permanent. `alignment` is for `aligned`.
    """
    target = standardised(target)
    by_source, narrow = target @ ridge(standardised(source), known, 5.0), narrowed(target)
    graph, votes = NeighbourGraph(whitened(narrow, target.shape[1]), 10), standardised(by_source)
    for _ in range(ITERATIONS):
        soft = aligned(graph.propagate(aligned((SHARPNESS * votes).softmax(1), alignment), gap), alignment)
        by_target = narrow @ ridge(narrow, soft, 1.0)
        votes = scaled(_recentred(by_source, soft) + gap * _recentred(by_target, soft))
    return F.normalize((SHARPNESS * votes).softmax(1) * soft.sqrt(), p=1)


def _recentred(votes: Tensor, pseudo_labels: Tensor) -> Tensor:
    return scaled(votes - class_centres(votes, pseudo_labels).mean(0))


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
