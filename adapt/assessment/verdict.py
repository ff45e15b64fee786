"""A plain verdict on a target, with its reasons and what to try next."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch.nn.functional as F
from torch import Tensor

from adapt.assessment.evidence import Estimate, Evidence
from adapt.assessment.scores import COLLAPSED_SHARE, largest_share
from adapt.nn.classifier import Blueprint
from adapt.pseudolabels.scaling import standardised

VERDICTS = ("failed", "uncertain", "good")
GOOD_ACCURACY, LEAST_GOOD = 0.85, 0.8  # for the figure itself, and for the low end of its range
LEAST_SKILL = 0.25  # of the way from guessing to perfection
LEAST_LIKENESS = 0.2
RARE_SHARE = 0.15  # of the class's share in the source
LOPSIDED_SHARE = 0.85  # as among parts of which few have defects
FEW_IMAGES = 50

CHECK_BY_HAND = "To measure the accuracy, fill in check.csv and give it to python -m adapt.evaluate."
LABEL_MORE = "Label more images in label.html, and train again with --labels."
SETTLE_IT = "To decide, name the classes that the target folder holds with --target-classes."


class Concern(NamedTuple):
    verdict: str
    reason: str
    advice: str


def judge(evidence: Evidence, estimate: Estimate, blueprint: Blueprint) -> dict[str, Any]:
    """The gravest concern decides."""
    explanation = evidence.assumptions.explanation
    if evidence.measured:
        return _by_measurement(evidence.measured, blueprint) | {
            "ambiguous": explanation is not None and explanation.ambiguous,
            "estimated_accuracy": estimate.accuracy,
            "estimated_accuracy_range": [estimate.low, estimate.high],
        }
    concerns = list(_concerns(evidence, estimate, blueprint))
    verdict = min((concern.verdict for concern in concerns), key=VERDICTS.index, default="good")
    deciding = [concern for concern in concerns if concern.verdict == verdict or concern.advice == SETTLE_IT]
    all_well = (
        "The predictions cover the classes, follow the target's own clusters, and survive perturbation."
    )
    if verdict == "failed":  # the checks behind the estimate mean nothing then
        estimate = Estimate(1 / len(blueprint.classes), 0.0, estimate.high)
    return {
        "verdict": verdict,
        "ambiguous": explanation is not None and explanation.ambiguous,
        "estimated_accuracy": estimate.accuracy,
        "estimated_accuracy_range": [estimate.low, estimate.high],
        "reasons": [concern.reason for concern in deciding] or [all_well],
        "next_steps": [*dict.fromkeys(concern.advice for concern in deciding), CHECK_BY_HAND],
    }


def _by_measurement(measured: Estimate, blueprint: Blueprint) -> dict[str, Any]:
    verdict, reason, advice = "good", "The labelled sample shows that the model works.", []
    if measured.accuracy < GOOD_ACCURACY:
        verdict = "failed" if measured.accuracy < _floor(len(blueprint.classes)) else "uncertain"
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


def _floor(classes: int) -> float:
    return (1 + LEAST_SKILL * (classes - 1)) / classes


def _concerns(evidence: Evidence, estimate: Estimate, blueprint: Blueprint) -> Iterator[Concern]:
    classes, logits, better = blueprint.classes, evidence.target.logits, blueprint.kind.better_model
    floor = _floor(len(classes))
    source_logits, labels = evidence.source.unseen()
    if (accuracy := (source_logits.argmax(1) == labels).float().mean().item()) < floor:
        reason = f"The model gets only {accuracy:.0%} of the source right."
        yield Concern("failed", reason, "Check the source's labels, and train for more --steps.")
    assumptions = evidence.assumptions
    if assumptions.explanation and assumptions.explanation.ambiguous:
        reason = (
            "The run cannot tell whether the target looks different or holds fewer classes, and "
            f"{assumptions.explanation.disagreement:.0%} of its answers depend on that."
        )
        yield Concern("uncertain", reason, SETTLE_IT)
    if len(logits) < FEW_IMAGES:
        yield Concern("uncertain", f"Too few target images to judge by: {len(logits)}.", "Add target images.")
        return

    predicted, known = (
        F.one_hot(each, len(classes)).float() for each in (logits.argmax(1), evidence.source.labels)
    )
    if not assumptions.is_narrow:
        yield from _failures(evidence, predicted, known, classes)
    if estimate.accuracy < GOOD_ACCURACY:
        reason = (
            "Many predictions are unsure, change under perturbation, or differ from those of similar images."
        )
        yield Concern("failed" if estimate.accuracy < floor else "uncertain", reason, better)
    is_rare = (predicted.mean(0) < RARE_SHARE * known.mean(0)).tolist()
    if rare := [classes[number] for number in assumptions.stated or range(len(classes)) if is_rare[number]]:
        reason = (
            f"Hardly any image is predicted as: {', '.join(rare[:10])}{', ...' if len(rare) > 10 else ''}."
        )
        advice = (
            "If the target lacks those classes, name the others with --target-classes. If it holds them, "
            "they were merged with others: try another --backbone."
        )
        yield Concern("uncertain", reason, advice)


def _failures(evidence: Evidence, predicted: Tensor, known: Tensor, classes: list[str]) -> Iterator[Concern]:
    """For a target that was taken to hold all the classes."""
    source_is_lopsided = known.mean(0).max() >= LOPSIDED_SHARE
    if (share := largest_share(evidence.target.logits)) >= COLLAPSED_SHARE and not source_is_lopsided:
        name = classes[predicted.sum(0).argmax()]
        reason = f"The model has collapsed: it calls {share:.0%} of the target '{name}'."
        yield Concern(
            "failed", reason, "If that is so, say it with --target-classes. If not, lower target_weight."
        )
    elif _likeness(evidence.source.features, known, evidence.target.features, predicted) < LEAST_LIKENESS:
        reason = "The target's predicted classes look nothing like the source's."
        yield Concern("failed", reason, "Check that --target shows the same kinds of thing as --source.")


def _likeness(source: Tensor, known: Tensor, target: Tensor, predicted: Tensor) -> float:
    """The cosine between a class's centres in the two domains, averaged over the target's predictions."""
    centres = known.T @ standardised(source), predicted.T @ standardised(target)
    return (F.cosine_similarity(*centres) @ predicted.mean(0)).item()
