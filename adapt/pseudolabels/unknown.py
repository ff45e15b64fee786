"""Which images of a target are of no known class?

Each class has a core: its target images that the source's classifiers are surest of. The rest of the class
is joined to that core by chains of neighbours, and points the same way. An unknown class forms a group that
does neither.
"""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from adapt.pseudolabels.explanation import Explanation
from adapt.pseudolabels.graph import NeighbourGraph
from adapt.pseudolabels.linear import discriminant, narrowed, ridge
from adapt.pseudolabels.scaling import relative, standardised

NEIGHBOURS, DIRECTIONS = 8, 64
NEAR, FAR = (5, 0.85), (30, 0.98)  # the hops of a diffusion, and the neighbours' weight in each
CORE = 0.3  # of a class
COSINE_WEIGHT, LEAST_SUPPORT = 1.6, 0.55  # chosen on the field tasks
STRAYS = 0.1  # up to this share of a target with no unknown class lacks support too
LEAST_SET_ASIDE = 0.2  # a smaller group is as often a known class with a new look
COPIES = 0.9  # the cosine above which images count as one, like the frames of a video
LEAST_PER_CLASS = 10
LEAST_SAMPLED = 20


class Unknown(NamedTuple):
    share: float
    images: Tensor  # [N], true for those taken to be of no known class
    is_sure: bool  # enough to set those aside

    @property
    def set_aside(self) -> Tensor:
        return self.images & self.is_sure


class Answers(NamedTuple):
    """What the user's labels say: masks [N] of the target, and the answers in a random sample."""

    known: Tensor
    unknown: Tensor
    sample: Tensor  # [n], true for "none of these"


def find_unknown(target: Tensor, support: Tensor | None, answers: Answers | None = None) -> Unknown:
    """From `class_support`, if the target allows it, and from any labels, which count for more."""
    if support is None:
        support = torch.full_like(target[:, 0], LEAST_SUPPORT)
    lacking = (support < LEAST_SUPPORT).float().mean().item()
    share, suspicion = max(0.0, min(lacking, 3 * (lacking - STRAYS))), -standardised(support)
    if answers is not None:
        share = max(share, answers.unknown.float().mean().item())
        if len(answers.sample) >= LEAST_SAMPLED:
            share = answers.sample.float().mean().item()
        if answers.unknown.any():
            suspicion = suspicion + 2 * _likeness_to_unknown(standardised(target), answers)
        suspicion = suspicion.masked_fill(answers.known, -torch.inf).masked_fill(answers.unknown, torch.inf)
    images = suspicion.argsort(descending=True).argsort() < round(share * len(target))
    if answers is None:
        return Unknown(share, images, share >= LEAST_SET_ASIDE)
    is_sure = share >= LEAST_SET_ASIDE or bool(answers.unknown.any())
    return Unknown(share, images & ~answers.known | answers.unknown, is_sure)


def can_hold_groups(explanation: Explanation | None, stated: tuple[int, ...]) -> bool:
    """Not a target that may be one class: centred on itself, that falls into groups like unknown ones."""
    return len(stated) != 1 and (explanation is None or explanation.adapts)


def class_support(source: Tensor, known: Tensor, target: Tensor, predicted: Tensor) -> Tensor | None:
    """How well each image [N] is tied to a core. `known` is the source's labels, one-hot.

    None if the classes have too few images to form groups.
    """
    directions = F.normalize(standardised(target))
    alike = (directions @ directions.T > COPIES).tril(-1)
    distinct = ~alike.any(1)
    if distinct.sum() < LEAST_PER_CLASS * max(2, len(predicted.unique())):
        return None
    own = directions[distinct]
    graph, source = NeighbourGraph(own, NEIGHBOURS), standardised(source)
    classifiers = discriminant(source, known, 5.0), ridge(source, known, 1.0)
    votes = torch.stack([relative(own @ F.normalize(weights, dim=0)) for weights in classifiers]).sum(0)
    cores = _cores(graph.diffuse(votes, *NEAR), F.one_hot(predicted[distinct], known.shape[1]).float())

    in_core = cores.sum(1, keepdim=True)
    reach = graph.diffuse(in_core, *FAR)[:, 0] / in_core.mean()
    smooth = F.normalize(graph.diffuse(_principal(own, max(DIRECTIONS, 2 * known.shape[1])), *FAR))
    cosine = (smooth @ F.normalize(cores.T @ smooth).T).amax(1)
    support = (reach + 0.02).log() + COSINE_WEIGHT * cosine
    return support[(directions @ own.T).argmax(1)]


def _cores(votes: Tensor, members: Tensor) -> Tensor:
    """[N, classes]. A class that has taken in unknown images gets no larger core for that."""
    sizes = CORE * members.sum(0).clamp(max=len(members) / members.any(0).sum().item())
    ranks = votes.masked_fill(members == 0, -torch.inf).argsort(0, descending=True).argsort(0)
    return members * (ranks < sizes.floor().clamp_min(1))


def _principal(features: Tensor, count: int) -> Tensor:
    narrow = narrowed(features)
    return narrow @ torch.linalg.eigh(narrow.T @ narrow).eigenvectors[:, -count:]


def _likeness_to_unknown(target: Tensor, answers: Answers) -> Tensor:
    """By a classifier of the labelled images. If none was given a class, all the others stand in."""
    rows = answers.known | answers.unknown | ~answers.known.any()
    weights = ridge(target[rows], F.one_hot(answers.unknown[rows].long(), 2).float(), 1.0)
    return standardised(target @ weights[:, 1])
