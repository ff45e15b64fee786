"""Soft pseudo-labels by label propagation (Iscen et al., CVPR 2019), taking the domain to have shifted.

Two classifiers vote: one fitted to the source's labels, and one to the current pseudo-labels. The votes are
spread over each image's nearest target neighbours, and the target is centred anew on the mean of its class
centres, which does not depend on how many images each class has.
"""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from adapt.pseudolabels.graph import NeighbourGraph
from adapt.pseudolabels.linear import class_centres, narrowed, relative, ridge, scaled, standardised, whitened
from adapt.pseudolabels.shift import aligned

ITERATIONS = 10
SHARPNESS = 4.0  # from votes with a deviation of 1 to logits
TARGET_VOTE = 2.0  # against the source's
PRIOR_POWER = 0.5  # at 1, a class that starts behind never catches up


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


def from_logits(logits: Tensor, views: Sequence[Tensor]) -> Tensor:
    """[N, classes]. The head's weights are the class centres, so its logits are the source's votes.

    `views` are features [N, D]. A foundation model's know no class, but they tell which images belong
    together, and so outvote the head's scattered mistakes.
    """
    each = [whitened(narrowed(standardised(view)), view.shape[1]) for view in views]
    white = torch.cat([own / (own.norm() + 1e-12) for own in each], 1)
    return propagate_with_prior(relative(logits), white, NeighbourGraph(white), 1.0)
