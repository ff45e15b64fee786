"""From probabilities to answers. A model gives each image one label, or any number of them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from adapt.images.datasets.label_sets import BETWEEN, NO_CLASS
from adapt.images.overlay import scaled
from serve.model_card import ReviewRule

Floats = NDArray[np.floating]


class Decided(NamedTuple):
    given: NDArray[np.bool_]  # [N, classes]
    confidence: Floats  # [N]
    review: NDArray[np.bool_]  # [N]


class OneLabel:
    """The likeliest class, unless one with a promised recall claims the image."""

    def __init__(self, classes: list[str], review: ReviewRule | None) -> None:
        self.classes, self._review = classes, review
        self.thresholds: list[float] | None = None
        self.outcomes = classes  # what the metrics count
        self.most_labels = 1
        self.maps_shape: tuple[int, ...] = ()  # of an image's heat maps, before their rows and columns

    def decide(self, probabilities: Floats, unfamiliar: NDArray[np.bool_] | None = None) -> Decided:
        labels, review = probabilities.argmax(1), np.zeros(len(probabilities), bool)
        if self._review:
            labels, review = self._review.decide(probabilities, self.classes, unfamiliar)
        given = labels[:, None] == np.arange(len(self.classes))
        return Decided(given, probabilities[given], review)

    def listed(self, given: NDArray[np.bool_]) -> list[str] | None:
        """An answer's `labels`."""
        return None

    def top(self, order: NDArray[np.intp], count: int, given: NDArray[np.bool_]) -> NDArray[np.intp]:
        return order[:count]

    def heat(self, maps: Floats, given: NDArray[np.bool_]) -> tuple[Floats, dict[str, Floats] | None]:
        """From an image's output to the map of its whole answer, and any of each label."""
        return maps, None

    def shifted(self, probabilities: Floats, before: Floats, after: Floats) -> Floats:
        """With their logits moved as those of `before` moved to become `after`."""
        moved = (probabilities + 1e-30) * (after.astype(np.float64) + 1e-30) / (before + 1e-30)
        return moved / moved.sum(1, keepdims=True)


class SeveralLabels:
    """Each class that reaches its own threshold, which a promised recall may lower."""

    def __init__(self, classes: list[str], review: ReviewRule | None, thresholds: list[float]) -> None:
        self.classes = classes
        self._thresholds = np.minimum(thresholds, (review or ReviewRule()).claim_thresholds(classes))
        self.thresholds: list[float] | None = self._thresholds.tolist()
        self.outcomes = [*classes, NO_CLASS]
        self.most_labels = len(classes)
        self.maps_shape: tuple[int, ...] = (len(classes),)

    def decide(self, probabilities: Floats, unfamiliar: NDArray[np.bool_] | None = None) -> Decided:
        """An answer is as sure as its least sure yes or no."""
        given = probabilities >= self._thresholds
        confidence = np.where(given, probabilities, 1 - probabilities).min(1)
        return Decided(given, confidence, np.zeros(len(given), bool) if unfamiliar is None else unfamiliar)

    def listed(self, given: NDArray[np.bool_]) -> list[str]:
        return [self.classes[index] for index in given.nonzero()[0]]

    def top(self, order: NDArray[np.intp], count: int, given: NDArray[np.bool_]) -> NDArray[np.intp]:
        """With every label and the likeliest other class, since the least sure of all is among those."""
        shown = given[order]
        shown[shown.argmin()] = shown[:count] = True
        return order[shown]

    def heat(self, maps: Floats, given: NDArray[np.bool_]) -> tuple[Floats, dict[str, Floats]]:
        own = dict(zip(self.listed(given), maps[given], strict=True))
        return np.max([np.zeros_like(maps[0]), *map(scaled, own.values())], axis=0), own

    def shifted(self, probabilities: Floats, before: Floats, after: Floats) -> Floats:
        # Nearer to 0 or 1, a sigmoid in float32 is mostly rounding.
        before, after = (each.astype(np.float64).clip(1e-5, 1 - 1e-5) for each in (before, after))
        yes, no = probabilities * after / before, (1 - probabilities) * (1 - after) / (1 - before)
        return yes / (yes + no)


DecisionRule = OneLabel | SeveralLabels


def decision_rule(
    classes: list[str], thresholds: list[float] | None, review: ReviewRule | None = None
) -> DecisionRule:
    return OneLabel(classes, review) if thresholds is None else SeveralLabels(classes, review, thresholds)


def as_text(labels: Sequence[str]) -> str:
    """An answer's `label`, and its cell in a table."""
    return BETWEEN.join(labels) if labels else NO_CLASS
