"""Find from the source which changes to an image leave its class as it is.

A linear probe is fitted and scored on images of which half are changed. Since it learns from changed images
too, it loses accuracy only where the change hides the class, and not where it merely moves the features.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

IMAGES = 320  # each is encoded three times
MOST_LOSS, MOST_LOSS_OF_A_CLASS = 0.1, 0.25  # of accuracy
SURE = 3.0  # standard errors
RIDGE = 0.3


class Invariances(NamedTuple):
    mirror: bool
    recolour: bool


def probe_rows(labels: np.ndarray) -> np.ndarray:
    """The rows to give `find_invariances`: as many of each class as can be."""
    rows = np.random.default_rng(0).permutation(len(labels))
    turns = np.empty(len(rows), int)
    for label in np.unique(labels):
        own = labels[rows] == label
        turns[own] = np.arange(own.sum())
    return rows[turns.argsort(kind="stable")[:IMAGES]]


@torch.no_grad()
def find_invariances(encode: Callable[[Tensor], Tensor], pixels: Tensor, labels: Tensor) -> Invariances:
    """`encode` turns pixels, uint8 [N, H, W, C], into features [N, D]."""
    plain = encode(pixels)
    right = _held_out_right(plain, labels)

    def is_harmless(changed: Tensor) -> bool:
        if torch.equal(changed, pixels):
            return True
        return not _is_harm(right - _right_when_mixed(plain, encode(changed), labels), labels)

    grey = pixels.float().mean(3, keepdim=True).round().to(pixels.dtype).expand_as(pixels).contiguous()
    return Invariances(mirror=is_harmless(pixels.flip(2)), recolour=is_harmless(grey))


def _right_when_mixed(plain: Tensor, changed: Tensor, labels: Tensor) -> Tensor:
    """The mean of two probes, each with the other half of every class changed."""
    odd = (labels.argsort(stable=True).argsort() % 2 == 1)[:, None]
    first, second = (_held_out_right(changed.where(half, plain), labels) for half in (odd, ~odd))
    return (first + second) / 2


def _held_out_right(features: Tensor, labels: Tensor) -> Tensor:
    """1 for each image that a ridge classifier of all the others gets right, in closed form (Allen, 1974)."""
    rows, wanted = F.normalize((features - features.mean(0)).double()), F.one_hot(labels).double()
    inverse = torch.linalg.inv(rows @ rows.T + 1 + RIDGE * torch.eye(len(rows), device=rows.device))
    held_out = wanted - inverse @ wanted / inverse.diagonal()[:, None]
    return (held_out.argmax(1) == labels).float()


def _is_harm(losses: Tensor, labels: Tensor) -> bool:
    """Each class is judged too, since left and right may tell only two of many apart."""

    def exceeds(own: Tensor, most: float) -> bool:
        return bool(own.mean() > most and own.sum() > SURE * (own.abs().sum() / 2).sqrt())

    classes = (losses[labels == label] for label in labels.unique())
    return exceeds(losses, MOST_LOSS) or any(exceeds(own, MOST_LOSS_OF_A_CLASS) for own in classes)
