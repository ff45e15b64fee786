"""Soft pseudo-labels by label propagation (Zhou et al., NeurIPS 2003; Iscen et al., CVPR 2019).

Two ridge classifiers vote: one fitted to the source's labels, and one to the current pseudo-labels.
The votes are spread over each image's nearest target neighbours, and the target is centred anew on the
mean of its class centres, which does not depend on how many images each class has.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from adapt.pseudolabels.label_shift import aligned
from adapt.pseudolabels.scaling import standardised

NEIGHBOURS = 10
NEIGHBOURS_WEIGHT = 0.85  # against an image's own vote
HOPS = 5
ITERATIONS = 10
SHARPNESS = 4.0
SOURCE_RIDGE, TARGET_RIDGE = 5.0, 1.0


def propagate_labels(
    source: Tensor, labels: Tensor, target: Tensor, classes: int, gap: float = 1.0, alignment: float = 0.0
) -> Tensor:
    """Soft pseudo-labels [N, classes] for target features [N, D], given source features and their labels.

    With the domain `gap` at 0, the source's classifier alone decides. `alignment` is `aligned`'s strength.
    """
    source, target = standardised(source), standardised(target)
    known = F.one_hot(labels, classes).float()
    by_source = _ridge(source, known, SOURCE_RIDGE)
    neighbours, closeness = neighbour_graph(target)

    votes = standardised(target @ by_source)
    for _ in range(ITERATIONS):
        own = spread = aligned((SHARPNESS * votes).softmax(1), alignment)
        for _ in range(HOPS):
            spread = own.lerp((spread[neighbours] * closeness[:, :, None]).sum(1), gap * NEIGHBOURS_WEIGHT)
        soft = aligned(F.normalize(spread.square(), p=1), alignment)
        centred = target - ((soft.T @ target) / (soft.sum(0)[:, None] + 1)).mean(0)
        by_target = _scaled(centred @ _ridge(target, soft, TARGET_RIDGE))
        votes = _scaled(_scaled(centred @ by_source) + gap * by_target)
    return F.normalize((SHARPNESS * votes).softmax(1) * soft.sqrt(), p=1)


def neighbour_graph(features: Tensor) -> tuple[Tensor, Tensor]:
    """Each row's nearest other rows [N, k], and their weights, which favour mutual neighbours."""
    centred = features - features.mean(0)
    variances, directions = torch.linalg.eigh((centred.T @ centred).double() / len(centred))
    # The strongest directions often hold style rather than class, so they are damped.
    damped = F.normalize(centred @ (directions / (variances + variances.mean() + 1e-12).sqrt()).float())
    count = min(NEIGHBOURS + 1, len(features))
    nearest = torch.cat([(rows @ damped.T).topk(count).indices for rows in damped.split(1024)])
    nearest = nearest[:, 1:] if count > 1 else nearest
    mutual = (nearest[nearest] == torch.arange(len(nearest), device=nearest.device)[:, None, None]).any(2)
    return nearest, F.normalize(mutual + 0.05, p=1)


def _ridge(features: Tensor, classes: Tensor, strength: float) -> Tensor:
    """Weights [D, classes] of a least-squares classifier in which all classes count alike."""
    weights = F.normalize((classes / classes.sum(0).clamp_min(1)).sum(1, keepdim=True), p=1, dim=0)
    centred = features - (weights * features).sum(0)
    penalty = strength * torch.eye(features.shape[1], device=features.device)
    return torch.linalg.solve(centred.T @ (weights * centred) + penalty, centred.T @ (weights * classes))


def _scaled(votes: Tensor) -> Tensor:
    return votes / (votes.std(correction=0) + 1e-12)
