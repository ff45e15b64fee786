"""Estimate each target image's class from features alone, in a way that a skewed target does not mislead.

Two ridge classifiers vote: one fitted to the source's labels, and one to the target's current beliefs.
The votes are spread over each image's nearest target neighbours, and the target is centred anew on the
mean of its class centres, which does not depend on how many images each class has.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

NEIGHBOURS = 10
NEIGHBOUR_SAY = 0.85  # against an image's own vote
HOPS = 5
ROUNDS = 10
SHARPNESS = 4.0
SOURCE_RIDGE, TARGET_RIDGE = 5.0, 1.0
MINGLED = 0.4  # within one domain, half of the images are nearest to the other sample


def survey_classes(
    source: Tensor, labels: Tensor, target: Tensor, classes: int, apart: float = 1.0, even_pull: float = 0.0
) -> Tensor:
    """Beliefs [N, classes] about target features [N, D], given source features and their labels.

    With `apart` at 0, the source's classifier alone decides. `even_pull` is explained in `evened`.
    """
    source, target = standardised(source), standardised(target)
    known = F.one_hot(labels, classes).float()
    by_source = _ridge(source, known, SOURCE_RIDGE)
    neighbours, closeness = neighbour_graph(target)

    votes = standardised(target @ by_source)
    for _ in range(ROUNDS):
        own = spread = evened((SHARPNESS * votes).softmax(1), even_pull)
        for _ in range(HOPS):
            spread = own.lerp((spread[neighbours] * closeness[:, :, None]).sum(1), apart * NEIGHBOUR_SAY)
        beliefs = evened(F.normalize(spread.square(), p=1), even_pull)
        centred = target - ((beliefs.T @ target) / (beliefs.sum(0)[:, None] + 1)).mean(0)
        by_target = _scaled(centred @ _ridge(target, beliefs, TARGET_RIDGE))
        votes = _scaled(_scaled(centred @ by_source) + apart * by_target)
    return F.normalize((SHARPNESS * votes).softmax(1) * beliefs.sqrt(), p=1)


def evened(beliefs: Tensor, pull: float) -> Tensor:
    """Reweigh the classes part of the way to even shares, by damped Sinkhorn steps (Chizat et al., 2018).

    A slight pull lets a class that has lost its images to a look-alike win them back, and leaves a real skew.
    """
    if not pull:
        return beliefs
    weights = torch.ones_like(beliefs[0])
    for _ in range(ROUNDS):
        shares = F.normalize(beliefs * weights, p=1).mean(0).clamp_min(1e-6)
        weights = F.normalize((weights / shares) ** pull, p=1, dim=0)
    return F.normalize(beliefs * weights, p=1)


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


def apartness(source: Tensor, target: Tensor) -> float:
    """1 where the domains lie apart, and 0 where they mingle: there the source is the better guide."""
    count, random = min(len(source), len(target), 1024), torch.Generator().manual_seed(0)
    source, target = (
        F.normalize(standardised(x)[torch.randperm(len(x), generator=random)[:count]])
        for x in (source, target)
    )
    nearer_the_source = (target @ source.T).amax(1) > (target @ target.T).fill_diagonal_(-1).amax(1)
    return max(0.0, 1 - nearer_the_source.float().mean().item() / MINGLED)


def _ridge(features: Tensor, classes: Tensor, strength: float) -> Tensor:
    """Weights [D, classes] of a least-squares classifier in which all classes count alike."""
    weights = F.normalize((classes / classes.sum(0).clamp_min(1)).sum(1, keepdim=True), p=1, dim=0)
    centred = features - (weights * features).sum(0)
    penalty = strength * torch.eye(features.shape[1], device=features.device)
    return torch.linalg.solve(centred.T @ (weights * centred) + penalty, centred.T @ (weights * classes))


def compressed(features: Tensor) -> Tensor:
    """Square roots at unit length, or a few large activations would decide a CNN's neighbours."""
    return F.normalize(features.sign() * features.abs().sqrt())


def standardised(values: Tensor) -> Tensor:
    deviation = values.std(0, correction=0)
    return (values - values.mean(0)) / (deviation + 1e-3 * deviation.mean() + 1e-12)


def _scaled(votes: Tensor) -> Tensor:
    return votes / (votes.std(correction=0) + 1e-12)
