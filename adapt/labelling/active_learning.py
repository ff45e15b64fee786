"""Which images are most worth a person's look.

Among the unlabelled, CLUE chooses (Prabhu et al., ICCV 2021). Among the labelled, they are those that a model
fitted to all the others contradicts.
"""

import csv
import io
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from scipy.optimize import minimize_scalar
from torch import Tensor

from adapt.data.domains import Data, Domain
from adapt.images.datasets import spreadsheet_text
from adapt.nn.classifier import Classifier
from adapt.pseudolabels.linear import standardised

STAGE = 25  # each stage's centres are fitted around those before, so that a prefix is a good set too
ITERATIONS = 10
MOST_DIMENSIONS = 128
FOCUS = 8  # most of the weight goes to the least certain tenth
LEAST_WEIGHT = 1e-3  # a model that is sure of everything still gets a spread of images

MOST_RANKED = 20_000  # of each domain
SHRINKAGE = 0.3
CONTRADICTED = 0.75
COLUMNS = ("path", "label", "predicted", "doubt", "side", "given")


def clue(
    features: Tensor, probabilities: Tensor, candidates: np.ndarray, labelled: np.ndarray, count: int
) -> np.ndarray:
    """At most `count` of `candidates`, the best first, by a k-means weighted by uncertainty.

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


class Labelled(NamedTuple):
    """The rows of one domain that have a class."""

    domain: Domain
    rows: np.ndarray
    features: Tensor

    @property
    def labels(self) -> Tensor:
        return torch.from_numpy(self.domain.truth(self.rows))


def labelled_features(model: Classifier, data: Data) -> list[Labelled]:
    """Of the domains that have labels, the sources first."""
    found = []
    for domain in data.domains:
        rows = domain.sample(len(domain.images))
        if len(rows := rows[domain.labels[rows] >= 0][:MOST_RANKED]):
            found.append(Labelled(domain, rows, domain.outputs(model, rows).features))
    return found


def doubts(features: Sequence[Tensor], labels: Sequence[Tensor], classes: int) -> list[tuple[Tensor, Tensor]]:
    """For each domain: the likeliest classes by the other images, and the chance of any but the label."""
    joined, truth = standardised(torch.cat(list(features))), torch.cat(list(labels))
    if truth.ndim == 2:
        rivals, values = (each.split(list(map(len, labels))) for each in _doubts_of_sets(joined, truth))
        return list(zip(rivals, values, strict=True))
    known = F.one_hot(truth, classes).float()
    scores = leave_one_out(joined, known.to(joined.device)).cpu().split(list(map(len, labels)))
    found = []
    for own, given in zip(scores, labels, strict=True):
        # A target's scores tell less than a source's, so each has a temperature of its own.
        probabilities = (own.double() * _sharpness(own, given)).softmax(1)
        found.append((own.argmax(1), 1 - probabilities.gather(1, given[:, None])[:, 0]))
    return found


def _doubts_of_sets(features: Tensor, truth: Tensor) -> tuple[Tensor, Tensor]:
    """The other images overrule a label only where they are sure, and the doubt is that of the worst one."""
    known = torch.where(truth >= 0, truth, (truth > 0).sum(0) / (truth >= 0).sum(0).clamp_min(1))
    scores = leave_one_out(features, known.to(features.device)).cpu().clamp(0, 1)
    errors = (scores - known).abs() * (truth >= 0)
    return torch.where(errors > CONTRADICTED, 1 - truth, truth), errors.amax(1)


def leave_one_out(features: Tensor, known: Tensor) -> Tensor:
    """A ridge classifier's scores [N, classes], each without its own image, in closed form (Allen, 1974)."""
    identity = torch.eye(features.shape[1], device=features.device)
    shrunk = features.T @ features + SHRINKAGE * len(features) * identity
    solved, wanted = torch.linalg.solve(shrunk, features.T), known - known.mean(0)
    leverage = (features * solved.T).sum(1, keepdim=True)
    return (features @ (solved @ wanted) - leverage * wanted) / (1 - leverage) + known.mean(0)


def _sharpness(scores: Tensor, labels: Tensor) -> float:
    found = minimize_scalar(
        lambda factor: F.cross_entropy(factor * scores, labels).item(), bounds=(1, 20), options={"xatol": 0.2}
    )
    return float(found.x)


class Suspect(NamedTuple):
    path: str
    label: str
    predicted: str
    doubt: float
    side: str  # source or target


def suspects_content(suspects: Iterable[Suspect]) -> bytes:
    rows = (
        (*map(spreadsheet_text, each[:3]), f"{each.doubt:.4f}", each.side, spreadsheet_text(each.label))
        for each in suspects
    )
    csv.writer(text := io.StringIO()).writerows([COLUMNS, *rows])
    return text.getvalue().encode("utf-8-sig", "backslashreplace")  # the mark tells Excel the encoding
