"""A domain's images, split into those that train and those that are held out."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from adapt.data.collection import Collection
from adapt.data.rows import Rows
from adapt.datasets.labels import NONE_OF_THESE as NONE_OF_THESE

HELD_OUT_ONE_IN = 10
MOST_SKIPPED_IN_A_ROW, LEAST_ANSWERED = 5, 0.8  # sparser answers were picked, and are no sample
UNLABELLED = -1  # beside the classes' numbers and NONE_OF_THESE, among a target's given labels


@dataclass
class Domain:
    name: str
    number: int  # of its statistics in the whitening layers
    images: Collection
    training: np.ndarray  # rows of `images`
    held_out: np.ndarray
    order: np.ndarray  # the folder's rows at random, as check.csv asks for them
    given: np.ndarray  # for each row, the label from --labels
    mirrored: Rows | None = None  # a frozen backbone's features of the mirror images
    second: Rows | None = None  # a second backbone's features
    ask_first: Sequence[int] = ()  # rows to put at the top of to_label.csv
    taught: Tensor | None = None  # a teacher's probabilities, [rows, classes]
    known_to_teacher: Sequence[int] = ()  # rows whose labels the teacher was given

    @classmethod
    def split(cls, name: str, number: int, images: Collection, most_held_out: int, seed: int) -> "Domain":
        """Hold out at most a tenth of each class, so that a small class keeps all of its images."""
        random = np.random.default_rng([seed, number])
        labels = images.labels if len(images.labels) else np.zeros(len(images), np.int64)
        order = random.permutation(len(images))
        by_class = [order[labels[order] == label] for label in np.unique(labels)]
        spare = np.concatenate([rows[: len(rows) // HELD_OUT_ONE_IN] for rows in by_class])
        held_out = random.permutation(spare)[:most_held_out]
        training = order[~np.isin(order, held_out)]
        return cls(name, number, images, training, held_out, order, np.full(len(images), UNLABELLED))

    def sample(self, count: int) -> np.ndarray:
        """A fixed random sample of rows, the held-out ones first."""
        return np.concatenate([self.held_out, self.training[:count]])[:count]

    @property
    def labelled(self) -> np.ndarray:
        """The rows that were given a class."""
        return np.flatnonzero(self.given >= 0)

    @property
    def random_sample(self) -> np.ndarray:
        """The answered rows at the start of `order`. They alone are a fair sample, and can measure."""
        places = np.flatnonzero(self.given[self.order] != UNLABELLED)
        unbroken = np.cumsum(np.diff(places, prepend=-1) > MOST_SKIPPED_IN_A_ROW + 1) == 0
        dense = np.flatnonzero(unbroken & (np.arange(1, len(places) + 1) >= LEAST_ANSWERED * (places + 1)))
        return self.order[places[: dense.max(initial=-1) + 1]]
