"""Source images stand in for the classes that a target is stated to lack, so that the model keeps them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from adapt.data.domains import Domain
from adapt.data.pools import Part, Pool

MOST_OF_A_SOURCE = 4096


def with_stand_ins(pool: Pool, sources: Sequence[Domain], stated: Sequence[int], prior: np.ndarray) -> Pool:
    """A target's pool, completed to `prior`. Features are carried over by the shift of the stated classes."""
    assert pool.labels is not None
    share = prior[list(stated)].sum()
    completed = replace(pool, chances=pool.chances * share / pool.chances.sum())
    counts = sum(np.bincount(each.images.labels[_rows(each)], minlength=len(prior)) for each in sources)
    for source in sources:
        rows = _rows(source)[~np.isin(source.images.labels[_rows(source)], stated)]
        labels, inputs = source.images.labels[rows], source.images.inputs
        shift = _shift(pool, source) if len(inputs.shape) == 1 else 0
        one_hot = (labels[:, None] == np.arange(len(prior))).astype(np.float32)
        completed = completed.joined(
            Part(inputs, rows, shift), prior[labels] / np.asarray(counts)[labels], one_hot
        )
    return completed


def _rows(source: Domain) -> np.ndarray:
    return source.training[:MOST_OF_A_SOURCE]


def _shift(pool: Pool, source: Domain) -> Tensor:
    """From the source's class centres to the target's, each counting by the root of its images."""
    pseudo_labels, rows = torch.as_tensor(pool.labels), _rows(source)
    known = torch.eye(pseudo_labels.shape[1])[source.images.labels[rows]]
    sides = (pseudo_labels, pool.take(np.arange(len(pool)))), (known, source.images.inputs.take(rows))
    there, here = (labels.T @ features / labels.sum(0).clamp_min(1e-6)[:, None] for labels, features in sides)
    weights = pseudo_labels.sum(0).sqrt() * known.any(0)
    return weights @ (there - here) / weights.sum().clamp_min(1e-6)
