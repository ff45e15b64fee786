"""95% intervals for an accuracy, and for the difference between two. Nothing here imports torch."""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np

Z = NormalDist().inv_cdf(0.975)


class Interval(NamedTuple):
    accuracy: float
    low: float
    high: float


def wilson(hits: np.ndarray) -> Interval:
    """The accuracy, and Wilson's interval. SciPy's takes no fractions, which groups give."""
    share, extra = float(hits.mean()), Z**2 / len(hits)
    middle, reach = share + extra / 2, (extra * share * (1 - share) + extra**2 / 4) ** 0.5
    return Interval(
        share,
        min(share, max(0.0, (middle - reach) / (1 + extra))),
        max(share, min(1.0, (middle + reach) / (1 + extra))),
    )


def paired_difference(old: np.ndarray, new: np.ndarray) -> Interval:
    """The gain in accuracy, from two models' hits on the same images (Bonett and Price, 2012).

    It is Wald's interval, with one more image that only the old model gets right, and one that only the new.
    """
    count = len(old) + 2
    gained, lost = (int((new & ~old).sum()) + 1) / count, (int((old & ~new).sum()) + 1) / count
    middle, reach = gained - lost, Z * ((gained + lost - (gained - lost) ** 2) / count) ** 0.5
    return Interval(float(new.mean() - old.mean()), max(-1.0, middle - reach), min(1.0, middle + reach))
