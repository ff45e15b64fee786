"""A plain verdict on a target, with its reasons and what to try next."""

from collections.abc import Sequence
from typing import Any

from adapt.assessment.concerns import SETTLE_IT, Concern, least_accuracy
from adapt.assessment.evidence import Estimate
from adapt.nn.classifier import Blueprint

VERDICTS = ("failed", "uncertain", "good")
GOOD_ACCURACY, LEAST_GOOD = 0.85, 0.8  # for a measured accuracy, and for the low end of its range
GOOD_ESTIMATE = 0.88

ALL_WELL = "Similar images and independent models bear out most of the answers."
LABEL_SOME = "Only labels can show that a whole class has the wrong name: label.html measures the accuracy."
LABEL_MORE = "Label more images in label.html, and train again with --labels."


def judge(concerns: Sequence[Concern], estimate: Estimate, blueprint: Blueprint) -> dict[str, Any]:
    """Without labels. The gravest concern decides."""
    chance = 1 / len(blueprint.classes)
    if any(each.verdict == "failed" for each in concerns):  # the witnesses mean little then
        estimate = Estimate(min(chance, estimate.accuracy), 0.0, estimate.high)
    elif estimate.accuracy < GOOD_ESTIMATE:
        reason = (
            "The run cannot vouch for many answers: they differ from those for similar images, or from "
            "what simpler models say."
        )
        hopeful = (estimate.accuracy + estimate.high) / 2
        verdict = "failed" if hopeful < least_accuracy(blueprint) else "uncertain"
        concerns = [*concerns, Concern(verdict, reason, blueprint.kind.better_model)]
    verdict = min((each.verdict for each in concerns), key=VERDICTS.index, default="good")
    told = [each for each in concerns if each.verdict in (verdict, "good") or each.advice == SETTLE_IT]
    told.sort(key=lambda each: VERDICTS.index(each.verdict))
    return {
        "verdict": verdict,
        "estimated_accuracy": estimate.accuracy,
        "estimated_accuracy_range": [estimate.low, estimate.high],
        "reasons": [ALL_WELL] * (verdict == "good") + [each.reason for each in told],
        "next_steps": [*dict.fromkeys(each.advice for each in told), LABEL_SOME],
    }


def judge_by_labels(measured: Estimate, blueprint: Blueprint) -> dict[str, Any]:
    verdict, reason, advice = "good", "The labelled sample shows that the model works.", []
    if measured.accuracy < GOOD_ACCURACY:
        verdict = "failed" if measured.accuracy < least_accuracy(blueprint) else "uncertain"
        reason = f"The model gets {1 - measured.accuracy:.0%} of the labelled sample wrong."
        advice = [LABEL_MORE, blueprint.kind.better_model]
    elif measured.low < LEAST_GOOD:
        verdict, advice = "uncertain", [LABEL_MORE]
        reason = f"The labelled sample is too small to rule out an accuracy under {LEAST_GOOD:.0%}."
    return {
        "verdict": verdict,
        "measured_accuracy": measured.accuracy,
        "measured_accuracy_range": [measured.low, measured.high],
        "reasons": [reason],
        "next_steps": advice,
    }
