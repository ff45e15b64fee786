"""A plain verdict on a target, with its reasons and what to try next."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch.nn.functional as F
from torch import Tensor

from adapt.assessment.estimate import Estimate
from adapt.assessment.evidence import Evidence
from adapt.assessment.scores import COLLAPSED_SHARE, largest_share
from adapt.nn.classifier import Blueprint
from adapt.pseudolabels.scaling import standardised

VERDICTS = ("failed", "uncertain", "good")
GOOD_ACCURACY = 0.85
LEAST_SKILL = 0.25  # of the way from guessing to perfection
LEAST_LIKENESS = 0.2
RARE_SHARE = 0.15  # of the class's share in the source
LOPSIDED_SHARE = 0.85  # as among parts of which few have defects
FEW_IMAGES = 50

CHECK_BY_HAND = "To measure the accuracy, fill in check.csv and give it to python -m adapt.evaluate."


class Concern(NamedTuple):
    verdict: str
    reason: str
    advice: str


def judge(evidence: Evidence, estimate: Estimate, blueprint: Blueprint) -> dict[str, Any]:
    """The gravest concern decides."""
    concerns = list(_concerns(evidence, estimate, blueprint))
    verdict = min((concern.verdict for concern in concerns), key=VERDICTS.index, default="good")
    deciding = [concern for concern in concerns if concern.verdict == verdict]
    all_well = (
        "The predictions cover the classes, follow the target's own clusters, and survive perturbation."
    )
    if verdict == "failed":  # the checks behind the estimate mean nothing then
        estimate = Estimate(1 / len(blueprint.classes), 0.0, estimate.high)
    return {
        "verdict": verdict,
        "estimated_accuracy": estimate.accuracy,
        "estimated_accuracy_range": [estimate.low, estimate.high],
        "reasons": [concern.reason for concern in deciding] or [all_well],
        "next_steps": [*dict.fromkeys(concern.advice for concern in deciding), CHECK_BY_HAND],
    }


def _concerns(evidence: Evidence, estimate: Estimate, blueprint: Blueprint) -> Iterator[Concern]:
    classes, logits, better = blueprint.classes, evidence.target.logits, blueprint.kind.better_model
    floor = (1 + LEAST_SKILL * (len(classes) - 1)) / len(classes)
    source_logits, labels = evidence.source.unseen()
    if (accuracy := (source_logits.argmax(1) == labels).float().mean().item()) < floor:
        reason = f"The model gets only {accuracy:.0%} of the source right."
        yield Concern("failed", reason, "Check the source's labels, and train for more --steps.")
    if len(logits) < FEW_IMAGES:
        yield Concern("uncertain", f"Too few target images to judge by: {len(logits)}.", "Add target images.")
        return

    predicted, known = (
        F.one_hot(each, len(classes)).float() for each in (logits.argmax(1), evidence.source.labels)
    )
    source_is_lopsided = known.mean(0).max() >= LOPSIDED_SHARE
    if (share := largest_share(logits)) >= COLLAPSED_SHARE and not source_is_lopsided:
        name = classes[predicted.sum(0).argmax()]
        reason = f"The model has collapsed: it calls {share:.0%} of the target '{name}'."
        yield Concern("failed", reason, "Unless that is so, lower target_weight, or try --method adabn.")
    elif _likeness(evidence.source.features, known, evidence.target.features, predicted) < LEAST_LIKENESS:
        reason = "The target's predicted classes look nothing like the source's."
        yield Concern("failed", reason, "Check that --target shows the same kinds of thing as --source.")
    if estimate.accuracy < GOOD_ACCURACY:
        reason = (
            "Many predictions are unsure, change under perturbation, or differ from those of similar images."
        )
        yield Concern("failed" if estimate.accuracy < floor else "uncertain", reason, better)
    is_rare = (predicted.mean(0) < RARE_SHARE * known.mean(0)).tolist()
    if rare := [name for name, scarce in zip(classes, is_rare, strict=True) if scarce]:
        reason = (
            f"Hardly any image is predicted as: {', '.join(rare[:10])}{', ...' if len(rare) > 10 else ''}."
        )
        advice = "If the target does hold those classes, they were merged with others: try another --seed."
        yield Concern("uncertain", reason, advice)


def _likeness(source: Tensor, known: Tensor, target: Tensor, predicted: Tensor) -> float:
    """The cosine between a class's centres in the two domains, averaged over the target's predictions."""
    centres = known.T @ standardised(source), predicted.T @ standardised(target)
    return (F.cosine_similarity(*centres) @ predicted.mean(0)).item()
