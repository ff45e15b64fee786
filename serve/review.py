"""From probabilities to an answer that can be acted on: its label, and whether a person should review it."""

from typing import Annotated, NamedTuple

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, Field

Share = Annotated[float, Field(ge=0, le=1)]


class Decisions(NamedTuple):
    labels: NDArray[np.intp]  # [N], positions among the classes
    review: NDArray[np.bool_]  # [N]


class RecallRule(BaseModel, frozen=True):
    """The class claims every image in which its probability reaches `threshold`, even from a likelier one."""

    min_recall: Share
    threshold: Share


class ReviewRule(BaseModel, frozen=True):
    """What the export promised, and the thresholds that keep the promise."""

    min_accuracy: Share | None = None
    threshold: Share = 0.0  # an answer whose label's probability is not above this goes to review
    recalls: dict[str, RecallRule] = {}  # by class
    images: int = Field(default=0, ge=0)  # the labelled images that set the thresholds
    review_share: Share = 0.0  # of those images, as the export counted it

    def decide(
        self,
        probabilities: NDArray[np.floating],
        classes: list[str],
        unfamiliar: NDArray[np.bool_] | None = None,
    ) -> Decisions:
        """An image that several classes claim gets the likeliest of them, and goes to review.

        So does one that is `unfamiliar` [N], since the thresholds were set on other kinds of image.
        """
        claims = probabilities >= self.claim_thresholds(classes)
        labels = np.where(claims | ~claims.any(1, keepdims=True), probabilities, -1).argmax(1)
        confidence = probabilities[np.arange(len(labels)), labels].astype(np.float64)
        unsure = (confidence <= self.threshold) & (self.min_accuracy is not None)
        review = unsure | (claims.sum(1) > 1)
        return Decisions(labels, review if unfamiliar is None else review | unfamiliar)

    def claim_thresholds(self, classes: list[str]) -> NDArray[np.float64]:
        """For each class. No probability reaches that of a class without a promise."""
        return np.array([self.recalls[name].threshold if name in self.recalls else 2.0 for name in classes])
