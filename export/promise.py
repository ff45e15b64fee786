"""--min-accuracy and --min-recall: from labelled images to the card's review rule, or to a refusal."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from adapt.errors import InputError, listed
from adapt.evaluation.intervals import effective_size
from adapt.evaluation.thresholds import (
    FIRST_SHARE,
    STARTS,
    accuracy_threshold,
    growth_for_accuracy,
    least_images,
    recall_threshold,
)
from adapt.runs.labelled import LabelledSample
from serve.model_card import RecallRule, ReviewRule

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
            needs = [least_images(each, self.risk) for each in self.min_recall.values()]
            least = max(
                [*needs, least_images(self.min_accuracy, self.risk / STARTS) if self.min_accuracy else 0]
            )
            raise InputError(
                "a promise needs labelled target images that the model has not learnt from, and this run has "
                f"no random sample of them; it takes at least {least:,} more labels"
                f"{', for a recall all of its class' if self.min_recall else ''}. {HOW_TO_LABEL}"
            )
        recalls = {name: self._recall(name, sample) for name in self.min_recall}
        rule = ReviewRule(recalls=recalls, images=len(set(sample.paths)))
        if self.min_accuracy is not None:
            labels, review = rule.decide(sample.probabilities, self.classes, sample.unfamiliar)
            confidence, hits = sample.probabilities[np.arange(len(labels)), labels], labels == sample.labels
            answered = confidence[~review], hits[~review], sample.groups[~review]
            threshold = self._threshold(*answered, sample, self.min_accuracy)
            rule = rule.model_copy(update={"min_accuracy": self.min_accuracy, "threshold": threshold})
        share = float(rule.decide(sample.probabilities, self.classes, sample.unfamiliar).review.mean())
        return rule.model_copy(update={"review_share": share})

    def _recall(self, name: str, sample: LabelledSample) -> RecallRule:
        number, wanted = self.classes.index(name), self.min_recall[name]
        own = sample.of(np.flatnonzero(sample.labels == number))
        threshold = recall_threshold(
            own.probabilities[:, number], own.groups, sample.skipped, wanted, self.risk
        )
        if threshold is not None:
            return RecallRule(min_recall=wanted, threshold=threshold)
        count = int(effective_size(own.groups)) if own.paths else 0
        if (more := least_images(wanted, self.risk) - count) <= 0:
            raise InputError(
                f"a recall of {percent(wanted)} cannot be promised for '{name}'. {_of_skips(sample)}"
            )
        in_all = f", or about {math.ceil(more * len(sample.labels) / count):,} at random" if count else ""
        raise InputError(
            f"{count:,} distinct labelled images of '{name}' are too few to promise a recall of "
            f"{percent(wanted)}; it takes {more:,} more labels of that class{in_all}. {HOW_TO_LABEL}"
        )

    def _threshold(
        self,
        confidence: np.ndarray,
        hits: np.ndarray,
        scenes: np.ndarray,
        sample: LabelledSample,
        wanted: float,
    ) -> float:
        asked = confidence, hits, scenes, sample.skipped, wanted, self.risk
        if len(hits) and (threshold := accuracy_threshold(*asked)) is not None:
            return threshold
        images = len(set(sample.paths))
        if growth := growth_for_accuracy(*asked):
            raise InputError(
                f"{images:,} labelled images of {len(set(sample.groups)):,} scenes are too few to promise an "
                f"accuracy of {percent(wanted)}; it takes about {math.ceil((growth - 1) * images):,} more "
                f"labels, if the model does as well on them. {HOW_TO_LABEL}. {_of_skips(sample)}".strip()
            )
        count = max(math.ceil(FIRST_SHARE * len(hits)), min(len(hits), least_images(wanted, self.risk)))
        right = hits[np.argsort(-confidence, kind="stable")[:count]].sum()
        raise InputError(
            f"an accuracy of {percent(wanted)} cannot be promised, since only {right:,} of the model's "
            f"{count:,} surest answers are right. To test this model on more labels is unlikely to help; "
            f"lower --min-accuracy, or train with more --labels. {_of_skips(sample)}".strip()
        )


def _of_skips(sample: LabelledSample) -> str:
    advice = f"{sample.skipped:,} skipped images count as errors; answer them, if need be with None of these"
    return advice if sample.skipped else ""


def effects(rule: ReviewRule, sample: LabelledSample, classes: list[str]) -> dict[str, Any]:
    """What the rule does to the sample. Each class's figures are a pair: without the rule, and with it."""
    truth, probabilities = sample.labels, sample.probabilities
    labels, review = rule.decide(probabilities, classes, sample.unfamiliar)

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
