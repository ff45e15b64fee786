"""Source replay: source images fill in for the classes that a target lacks, so that the model keeps them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from adapt.data.domains import UNLABELLED, Domain
from adapt.training.pools import Part, Pool

MOST_OF_A_SOURCE = 4096
# Only the present classes have real target images, so a head that sees many takes the target's look for them.
REAL_FEATURES_WEIGHT = 0.2
SHARED_MOVE = 0.75  # the rest of the present classes' move is taken to be their own
LEAST_CONTRACTION = 0.3


def with_source_replay(
    pool: Pool, sources: Sequence[Domain], present: Sequence[int], prior: np.ndarray, are_features: bool
) -> Pool:
    """A target's pool, completed to `prior`. Features are carried over by the present classes' shift."""
    classes, share = np.arange(len(prior)), prior[list(present)].sum() / pool.weights.sum()
    weight = REAL_FEATURES_WEIGHT if are_features and len(present) < len(prior) else 1
    completed = replace(pool, weights=pool.weights * share * weight)
    for source in sources:
        rows = source.training[:MOST_OF_A_SOURCE]
        labels, shifts = source.labels[rows], _shifts(pool, source, rows) if are_features else None
        # Replay also makes up what the present classes' real images lack in weight.
        wanted = prior * np.where(np.isin(classes, present), 1 - weight, 1) / len(sources)
        rows, labels = rows[wanted[labels] > 0], labels[wanted[labels] > 0]
        completed = completed.joined(
            Part(source.inputs, rows, None if shifts is None else shifts[labels]),
            weights=wanted[labels] / np.bincount(labels)[labels],
            labels=np.full(len(rows), UNLABELLED),
            pseudo_labels=(labels[:, None] == classes).astype(np.float32),
        )
    return completed


def _shifts(pool: Pool, source: Domain, rows: np.ndarray) -> Tensor:
    """For each class [classes, D]. A shift draws all centres toward their mean, and then moves them alike.

    Both are fitted to the present classes' centres, each of which counts by the root of its images.
    """
    pseudo_labels = torch.as_tensor(pool.pseudo_labels)
    known = F.one_hot(torch.from_numpy(source.labels[rows]), pseudo_labels.shape[1]).float()
    there = F.normalize(pseudo_labels, p=1, dim=0).T @ pool.take(np.arange(len(pool)))
    here = F.normalize(known, p=1, dim=0).T @ source.inputs.take(rows)
    origin = here[known.any(0)].mean(0)
    there, here = there - origin, here - origin
    weights = F.normalize(pseudo_labels.sum(0).sqrt() * known.any(0), p=1, dim=0)
    contraction = (weights @ (there * here).sum(1) / (weights @ here.square().sum(1) + 1e-12)).clamp(
        LEAST_CONTRACTION, 1
    )
    return (contraction - 1) * here + SHARED_MOVE * weights @ (there - contraction * here)
