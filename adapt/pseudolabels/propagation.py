"""Soft pseudo-labels by label propagation (Iscen et al., CVPR 2019), taking the domain to have shifted.

Two classifiers vote: one fitted to the source's labels, and one to the current pseudo-labels. The votes are
spread over each image's nearest target neighbours, and the target is centred anew on the mean of its class
centres, which does not depend on how many images each class has.
"""

import torch.nn.functional as F
from torch import Tensor

from adapt.pseudolabels.frozen import FrozenTarget
from adapt.pseudolabels.graph import NeighbourGraph
from adapt.pseudolabels.label_shift import aligned
from adapt.pseudolabels.linear import class_centres, narrowed, ridge, whitened
from adapt.pseudolabels.scaling import relative, scaled, standardised

ITERATIONS, ITERATIONS_WITH_PRIOR, ITERATIONS_WITH_LABELS = 10, 20, 5
SHARPNESS = 4.0
TARGET_VOTE = 2.0  # against the source's
PRIOR_POWER = 0.5  # at 1, a class that starts behind never catches up


def propagate_with_prior(target: FrozenTarget, present: Tensor, gap: float) -> Tensor:
    """Soft pseudo-labels [N, present classes], along with their prior, by EM (Saerens et al., 2002).

    With the domain `gap` at 0, the source's classifier alone decides.
    """
    # On one scale for all classes, or one that the shift has weakened loses its images to a look-alike.
    by_source = relative(standardised(target.votes[:, present]))
    logits = SHARPNESS * by_source
    for _ in range(ITERATIONS_WITH_PRIOR):
        soft = target.graph.propagate(logits.softmax(1), gap)
        by_target = target.whitened @ class_centres(target.whitened, soft).T
        votes = _recentred(by_source, soft) + gap * TARGET_VOTE * _recentred(by_target, soft)
        logits = SHARPNESS * scaled(votes) + PRIOR_POWER * (soft.sum(0) + 1).log()
    return F.normalize(logits.softmax(1) * soft.sqrt(), p=1)


def propagate_given(
    votes: Tensor, white: Tensor, graph: NeighbourGraph, gap: float, rows: Tensor, known: Tensor
) -> Tensor:
    """The same from `votes` that given labels have shaped. Their `rows` are clamped to `known`, one-hot."""
    logits = SHARPNESS * scaled(votes)
    for _ in range(ITERATIONS_WITH_LABELS):
        soft = graph.propagate(logits.softmax(1).index_copy(0, rows, known), gap).index_copy(0, rows, known)
        by_target = _recentred(white @ class_centres(white, soft).T, soft)
        # In a target of one class, the differences between its images are noise.
        variety = (1 - soft.mean(0).square().sum()) / (1 - 1 / max(2, soft.shape[1]))
        logits = (
            SHARPNESS * scaled(scaled(votes) + variety * by_target) + PRIOR_POWER * (soft.sum(0) + 1).log()
        )
    return F.normalize(logits.softmax(1) * soft.sqrt(), p=1).index_copy(0, rows, known)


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
