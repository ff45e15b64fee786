"""Answers beside their labels. Nothing here feeds back into training, or imports torch."""

from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Scores:
    classes: list[str]
    labels: np.ndarray  # positions in `classes`. Any other number is a class that the model lacks
    predicted: np.ndarray

    @property
    def hits(self) -> np.ndarray:
        return self.labels == self.predicted

    @property
    def is_known(self) -> np.ndarray:
        return (self.labels >= 0) & (self.labels < len(self.classes))

    @property
    def counts(self) -> np.ndarray:
        """Of each class's images."""
        return self._count(self.labels[self.is_known])

    @property
    def recall(self) -> dict[str, float]:
        """Of each class that has images: the share of them that the model finds."""
        return self._right_among(self.counts)

    @property
    def precision(self) -> dict[str, float]:
        """Of each class that is ever the answer: the share of those answers that are right."""
        return self._right_among(self._count(self.predicted))

    @property
    def confusion(self) -> np.ndarray:
        """The rows are the true classes."""
        matrix = np.zeros((len(self.classes),) * 2, np.int64)
        np.add.at(matrix, (self.labels[self.is_known], self.predicted[self.is_known]), 1)
        return matrix

    def as_json(self) -> dict[str, Any]:
        return {
            "images": len(self.labels),
            "per_class": self.recall,
            "precision": self.precision,
            "classes": self.classes,
            "confusion": self.confusion.tolist(),
        }

    def _count(self, numbers: np.ndarray) -> np.ndarray:
        return np.bincount(numbers, minlength=len(self.classes))

    def _right_among(self, totals: np.ndarray) -> dict[str, float]:
        counts = zip(self.classes, self._count(self.labels[self.hits]).tolist(), totals.tolist(), strict=True)
        return {name: right / total for name, right, total in counts if total}
