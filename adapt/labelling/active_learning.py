"""Which images are most worth a label: CLUE (Prabhu et al., ICCV 2021), a k-means weighted by uncertainty."""

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

STAGE = 25  # each stage's centres are fitted around those before, so that a prefix is a good set too
ITERATIONS = 10
MOST_DIMENSIONS = 128
FOCUS = 8  # most of the weight goes to the least certain tenth
LEAST_WEIGHT = 1e-3  # a model that is sure of everything still gets a spread of images


def clue(
    features: Tensor, probabilities: Tensor, candidates: np.ndarray, labelled: np.ndarray, count: int
) -> np.ndarray:
    """At most `count` of `candidates`, the most useful first.

    `candidates` and `labelled` are positions in `features` [N, D] and `probabilities` [N, classes].
    A labelled image is a centre that stays, so that no label is asked for beside it.
    """
    random = np.random.default_rng(0)
    points = _points(features, random)
    weights = _uncertainty(probabilities.to(points)) + LEAST_WEIGHT
    gaps = _distances(points, points[labelled]).amin(1) if len(labelled) else torch.full_like(weights, 4.0)
    free = torch.zeros_like(weights, dtype=torch.bool)
    free[candidates] = True
    chosen: list[int] = []
    while size := min(STAGE, count - len(chosen), int(free.sum())):
        start = len(chosen)
        for distances in _distances(_centres(points, weights, gaps, size, random), points):
            chosen.append(int(distances.masked_fill(~free, torch.inf).argmin()))
            free[chosen[-1]] = False
        gaps = gaps.minimum(_distances(points, points[chosen[start:]]).amin(1))
    return np.array(chosen, np.int64)


def _uncertainty(probabilities: Tensor) -> Tensor:
    """From 0 to 1, by the rank of the margin of the two likeliest classes, which no temperature moves."""
    top = probabilities.nan_to_num().topk(min(2, probabilities.shape[1])).values
    closeness = (top[:, -1] / top[:, 0].clamp(min=1e-12)).contiguous()
    return (torch.searchsorted(closeness.sort().values, closeness, right=True) / len(closeness)) ** FOCUS


def _points(features: Tensor, random: np.random.Generator) -> Tensor:
    """On the unit sphere, in about the main axes, which one step of subspace iteration finds."""
    points = features.float().nan_to_num()
    points = F.normalize(points - points.mean(0))
    if points.shape[1] <= MOST_DIMENSIONS:
        return points
    probes = torch.from_numpy(random.standard_normal((points.shape[1], MOST_DIMENSIONS))).to(points)
    return points @ torch.linalg.qr(points.T @ (points @ probes)).Q


def _centres(
    points: Tensor, weights: Tensor, gaps: Tensor, count: int, random: np.random.Generator
) -> Tensor:
    """Lloyd's algorithm from a k-means++ start, the heaviest cluster first.

    `gaps` is each point's squared distance from the centres that stay.
    """
    seeds, nearest = [], gaps
    for _ in range(count):
        sampling_weights = (weights * nearest).cpu().double().numpy() + 1e-12
        seeds.append(int(random.choice(len(sampling_weights), p=sampling_weights / sampling_weights.sum())))
        nearest = nearest.minimum(_distances(points, points[seeds[-1:]])[:, 0])
    centres = points[seeds]
    for _ in range(ITERATIONS):
        distances, cluster = _distances(points, centres).min(1)
        shares = F.one_hot(cluster, count).T * (weights * (distances < gaps))
        mass = shares.sum(1, keepdim=True)
        centres = torch.where(mass > 0, shares @ points / mass.clamp(min=1e-12), centres)
    return centres[mass[:, 0].argsort(descending=True, stable=True)]


def _distances(first: Tensor, second: Tensor) -> Tensor:
    """Squared, [len(first), len(second)]."""
    return (first.square().sum(1, keepdim=True) + second.square().sum(1) - 2 * first @ second.T).clamp(min=0)
