"""What labelled images say of a model that has not learnt from them."""

from typing import NamedTuple

import numpy as np

from adapt.data.domains import LEAST_SAMPLED, Domain, no_rows
from adapt.data.intervals import Interval, wilson


class Measurement(NamedTuple):
    """Of a target's random sample."""

    hits: np.ndarray  # true where the model is right. An image of no known class is always a miss
    groups: np.ndarray  # of near copies
    baselines: dict[str, float]  # accuracies on the same images without any label, where they are known
    rows: np.ndarray = no_rows()
    logits: np.ndarray = np.zeros((0, 0), np.float32)  # held out, with the prior, on the final model's scale

    @property
    def interval(self) -> Interval:
        """Each group of near copies counts as one image."""
        groups = np.unique(self.groups, return_inverse=True)[1]
        return wilson(np.bincount(groups, self.hits) / np.bincount(groups))


def unseen_sample(domain: Domain, every: int = 1) -> np.ndarray:
    """The random sample, or every second group in it, but for those that an earlier model has learnt."""
    rows = domain.random_sample
    rows = rows[domain.turns(rows) % every == every - 1]
    return rows[~np.isin(rows, domain.with_near_copies(domain.seen))]


def measurable(domain: Domain, every: int = 1) -> np.ndarray:
    """The same, if it is large enough for a verdict."""
    rows = unseen_sample(domain, every)
    return rows if len(rows) >= LEAST_SAMPLED else rows[:0]
