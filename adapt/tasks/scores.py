"""Answers beside their labels. Nothing here feeds back into training, or imports torch."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from sklearn.metrics import confusion_matrix


@dataclass(frozen=True)
class Scores:
    classes: list[str]
    labels: np.ndarray  # positions in `classes`. A negative number is a class that the model lacks
    predicted: np.ndarray

    @property
    def hits(self) -> np.ndarray:
        return self.labels == self.predicted

    @property
    def confusion(self) -> np.ndarray:
        """The rows are the true classes."""
        return self._matrix[1:, 1:]

    @property
    def recall(self) -> dict[str, float]:
        """Of each class that has images: the share of them that the model finds."""
        return self._right_among(self.confusion.sum(1))

    @property
    def precision(self) -> dict[str, float]:
        """Of each class that is ever the answer: the share of those answers that are right."""
        return self._right_among(self._matrix.sum(0)[1:])

    def as_json(self) -> dict[str, Any]:
        return {
            "images": len(self.labels),
            "per_class": self.recall,
            "precision": self.precision,
            "classes": self.classes,
            "confusion": self.confusion.tolist(),
        }

    @cached_property
    def _matrix(self) -> np.ndarray:
        """Its first row is for the classes that the model lacks."""
        return confusion_matrix(self.labels.clip(min=-1), self.predicted, labels=range(-1, len(self.classes)))

    def _right_among(self, totals: np.ndarray) -> dict[str, float]:
        counts = zip(self.classes, self.confusion.diagonal().tolist(), totals.tolist(), strict=True)
        return {name: right / total for name, right, total in counts if total}
