"""95% intervals for an accuracy, and for the difference between two. Nothing here imports torch.

Every image counts in a figure, as it does in the traffic. But the images of one scene may all be right or
all be wrong, so a range is as wide as if they were.
"""

from statistics import NormalDist
from typing import Literal, NamedTuple

import numpy as np
from scipy.special import stdtrit

Z = NormalDist().inv_cdf(0.975)
LEAST_COLLAPSE = 0.2  # of a class's images


class Interval(NamedTuple):
    accuracy: float
    low: float
    high: float


def effective_size(scenes: np.ndarray) -> float:
    """How many independent images would tell as much (Kish, 1965). `scenes` has a number for each image."""
    return len(scenes) ** 2 / float(np.square(np.unique(scenes, return_counts=True)[1]).sum())


def accuracy_interval(hits: np.ndarray, scenes: np.ndarray, skipped: int = 0) -> Interval:
    """Images that a person skipped count as wrong for the low end, and as right for the high end."""
    right, total = int(hits.sum()), len(hits) + skipped
    size, accuracy = effective_size(scenes) * total / len(hits), right / len(hits)
    low, high = _wilson(right / total, size)[0], _wilson((right + skipped) / total, size)[1]
    return Interval(accuracy, max(0.0, min(accuracy, low)), min(1.0, max(accuracy, high)))


def paired_difference(old: np.ndarray, new: np.ndarray, scenes: np.ndarray, skipped: int = 0) -> Interval:
    """The gain in accuracy, from two models' hits on the same images (Bonett and Price, 2012).

    It is Wald's interval, with one more image that only the old model gets right, and one that only the new.
    Student's quantile keeps a handful of scenes from proving anything. A skipped image may go either way.
    """
    total = len(old) + skipped
    size = effective_size(scenes) * total / len(old)
    gained, lost = int((new & ~old).sum()), int((old & ~new).sum())

    def end(gained: int, lost: int, side: int) -> float:
        up, down = ((size * each / total + 1) / (size + 2) for each in (gained, lost))
        deviation = ((up + down - (up - down) ** 2) / (size + 2)) ** 0.5
        return float(np.clip(up - down + side * stdtrit(max(size - 1, 1), 0.975) * deviation, -1, 1))

    return Interval(
        (gained - lost) / len(old), end(gained, lost + skipped, -1), end(gained + skipped, lost, 1)
    )


def verdict_of(gain: Interval) -> Literal["better", "worse", "unclear"]:
    return "better" if gain.low > 0 else "worse" if gain.high < 0 else "unclear"


def has_collapsed(old: np.ndarray, new: np.ndarray, scenes: np.ndarray) -> bool:
    """From the hits on one class: whether it has clearly lost much recall, which gains elsewhere can hide."""
    change = paired_difference(old, new, scenes)
    return change.accuracy <= -LEAST_COLLAPSE and change.high < 0


def _wilson(share: float, size: float) -> tuple[float, float]:
    """SciPy's takes no fractions."""
    extra = Z**2 / size
    middle, reach = share + extra / 2, (extra * share * (1 - share) + extra**2 / 4) ** 0.5
    return (middle - reach) / (1 + extra), (middle + reach) / (1 + extra)
