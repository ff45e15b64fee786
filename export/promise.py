"""--min-accuracy and --min-recall: from labelled images to the card's review rule, or to a refusal."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from adapt.assessment.thresholds import (
    FIRST_SHARE,
    accuracy_threshold,
    images_for_accuracy,
    least_images,
    recall_threshold,
)
from adapt.errors import InputError, listed
from adapt.runs.labelled import LabelledSample
from serve.review import RecallRule, ReviewRule

RISK = 0.1  # that any part of the promise fails
HOW_TO_LABEL = "Label them in check.csv and train again with --labels, or give them with --calibrate-on"


@dataclass(frozen=True)
class Promise:
    classes: list[str]
    min_accuracy: float | None
    min_recall: Mapping[str, float]

    def __post_init__(self) -> None:
        if unknown := [name for name in self.min_recall if name not in self.classes]:
            raise InputError(
                f"--min-recall names the class '{unknown[0]}', which the model lacks; choose from "
                f"{listed(self.classes, 20)}"
            )

    @property
    def parts(self) -> int:
        return len(self.min_recall) + (self.min_accuracy is not None)

    @property
    def risk(self) -> float:
        """Of each part, so that all of them hold together."""
        return RISK / self.parts

    def rule(self, sample: LabelledSample | None) -> ReviewRule:
        if sample is None:
            least = least_images(max([self.min_accuracy or 0, *self.min_recall.values()]), self.risk)
            raise InputError(
                "a promise needs labelled target images that the model has not learnt from, and this run has "
                f"no random sample of them; it takes at least {least:,} more labels"
                f"{', for a recall all of its class' if self.min_recall else ''}. {HOW_TO_LABEL}"
            )
        truth, probabilities = distinct(sample)
        recalls = {name: self._recall(name, truth, probabilities) for name in self.min_recall}
        rule = ReviewRule(recalls=recalls, images=len(truth))
        if self.min_accuracy is not None:
            labels, disputed = rule.decide(probabilities, self.classes)
            confidence, hits = probabilities[np.arange(len(labels)), labels], labels == truth
            threshold = self._threshold(confidence[~disputed], hits[~disputed], self.min_accuracy)
            rule = rule.model_copy(update={"min_accuracy": self.min_accuracy, "threshold": threshold})
        share = float(rule.decide(probabilities, self.classes).review.mean())
        return rule.model_copy(update={"review_share": share})

    def _recall(self, name: str, truth: np.ndarray, probabilities: np.ndarray) -> RecallRule:
        number, wanted = self.classes.index(name), self.min_recall[name]
        own = probabilities[truth == number, number]
        if (threshold := recall_threshold(own, wanted, self.risk)) is None:
            more = least_images(wanted, self.risk) - len(own)
            in_all = f", or about {math.ceil(more * len(truth) / len(own)):,} at random" if len(own) else ""
            raise InputError(
                f"{len(own):,} distinct labelled images of '{name}' are too few to promise a recall of "
                f"{percent(wanted)}; it takes {more:,} more labels of that class{in_all}. {HOW_TO_LABEL}"
            )
        return RecallRule(min_recall=wanted, threshold=threshold)

    def _threshold(self, confidence: np.ndarray, hits: np.ndarray, wanted: float) -> float:
        if (threshold := accuracy_threshold(confidence, hits, wanted, self.risk)) is not None:
            return threshold
        if needed := images_for_accuracy(confidence, hits, wanted, self.risk):
            raise InputError(
                f"{len(hits):,} distinct labelled images are too few to promise an accuracy of "
                f"{percent(wanted)}; it takes about {needed - len(hits):,} more labels, if the model does as "
                f"well on them. {HOW_TO_LABEL}"
            )
        count = max(math.ceil(FIRST_SHARE * len(hits)), min(len(hits), least_images(wanted, self.risk)))
        right = hits[np.argsort(-confidence, kind="stable")[:count]].sum()
        raise InputError(
            f"an accuracy of {percent(wanted)} cannot be promised, since only {right:,} of the model's "
            f"{count:,} surest answers on {len(hits):,} distinct labelled images are right. To test this "
            "model on more labels is unlikely to help; lower --min-accuracy, or train with more --labels"
        )


def distinct(sample: LabelledSample) -> tuple[np.ndarray, np.ndarray]:
    """The labels and the probabilities of the first of each group of near copies."""
    rows = np.unique(sample.groups, return_index=True)[1]
    return sample.labels[rows], sample.probabilities[rows]


def effects(rule: ReviewRule, sample: LabelledSample, classes: list[str]) -> dict[str, Any]:
    """What the rule does to the sample. Each class's figures are a pair: without the rule, and with it."""
    truth, probabilities = distinct(sample)
    labels, review = rule.decide(probabilities, classes)

    def of_class(number: int) -> dict[str, list[float | None]]:
        both = probabilities.argmax(1), labels
        return {
            "recall": [_share(each[truth == number] == number) for each in both],
            "precision": [_share(truth[each == number] == number) for each in both],
        }

    return rule.model_dump() | {
        "answered_accuracy": _share((labels == truth)[~review]),
        "recalls": {name: dict(own) | of_class(classes.index(name)) for name, own in rule.recalls.items()},
    }


def percent(share: float) -> str:
    return f"{100 * share:g}%"


def _share(hits: np.ndarray) -> float | None:
    return float(hits.mean()) if len(hits) else None
