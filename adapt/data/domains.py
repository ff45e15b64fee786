"""A domain's images, split into those that train and those that are held out."""

from dataclasses import dataclass

import numpy as np

from adapt.data.collection import Collection
from adapt.data.rows import Rows

HELD_OUT_ONE_IN = 10


@dataclass
class Domain:
    name: str
    number: int  # of its statistics in the whitening layers
    images: Collection
    training: np.ndarray  # rows of `images`
    held_out: np.ndarray
    mirrored: Rows | None = None  # a frozen backbone's features of the mirror images
    second: Rows | None = None  # a second backbone's features

    @classmethod
    def split(cls, name: str, number: int, images: Collection, most_held_out: int, seed: int) -> "Domain":
        """Hold out at most a tenth of each class, so that a small class keeps all of its images."""
        random = np.random.default_rng([seed, number])
        labels = images.labels if len(images.labels) else np.zeros(len(images), np.int64)
        order = random.permutation(len(images))
        by_class = [order[labels[order] == label] for label in np.unique(labels)]
        spare = np.concatenate([rows[: len(rows) // HELD_OUT_ONE_IN] for rows in by_class])
        held_out = random.permutation(spare)[:most_held_out]
        return cls(name, number, images, order[~np.isin(order, held_out)], held_out)

    def sample(self, count: int) -> np.ndarray:
        """A fixed random sample of rows, the held-out ones first."""
        return np.concatenate([self.held_out, self.training[:count]])[:count]
