"""What speaks against a model on a target, whatever the estimate of its accuracy."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from scipy.stats import binom
from torch import Tensor

from adapt.assessment.evidence import Evidence
from adapt.assessment.scores import COLLAPSED_SHARE, largest_share
from adapt.assessment.witnesses import Testimony
from adapt.errors import listed
from adapt.nn.classifier import Blueprint
from adapt.pseudolabels.scaling import standardised

LEAST_SKILL = 0.25  # of the way from guessing to perfection
LEAST_LIKENESS = 0.2
RARE_SHARE = 0.15  # of the class's share in the source
BY_CHANCE = 0.01  # the probability that sampling alone makes any class look so rare
SEEN_SHARE, LEAST_SEEN = 0.25, 5  # of the images that a rare class should have, and as a count
LOPSIDED_SHARE = 0.85  # as among parts of which few have defects
FEW_IMAGES = 50

SETTLE_IT = (
    "To decide, name the classes that the target folder holds with --target-classes, or label 25 images in "
    "label.html."
)


class Concern(NamedTuple):
    verdict: str  # the best that it allows
    reason: str
    advice: str


def least_accuracy(blueprint: Blueprint) -> float:
    """Below this a model has failed."""
    return (1 + LEAST_SKILL * (len(blueprint.classes) - 1)) / len(blueprint.classes)


def find_concerns(evidence: Evidence, testimony: Testimony, blueprint: Blueprint) -> Iterator[Concern]:
    source_logits, labels = evidence.source.unseen()
    if (accuracy := (source_logits.argmax(1) == labels).float().mean().item()) < least_accuracy(blueprint):
        reason = f"The model gets only {accuracy:.0%} of the source right."
        yield Concern("failed", reason, "Check the source's labels, and train for more --steps.")
    assumptions = evidence.assumptions
    if assumptions.explanation and assumptions.explanation.ambiguous:
        reason = (
            "The run cannot tell whether the target looks different or holds fewer classes, and "
            f"{assumptions.explanation.disagreement:.0%} of its answers depend on that."
        )
        yield Concern("uncertain", reason, SETTLE_IT)
    if (count := len(testimony.predicted)) < FEW_IMAGES:
        yield Concern("uncertain", f"Too few target images to judge by: {count}.", "Add target images.")
        return

    predicted, known = (
        F.one_hot(each, len(blueprint.classes)).float()
        for each in (testimony.predicted, evidence.source.labels)
    )
    if not assumptions.is_narrow:
        yield from _failures(evidence, predicted, known, blueprint.classes)
    yield from _rare_classes(testimony, known.mean(0), assumptions.stated, blueprint.classes)


def _rare_classes(
    testimony: Testimony, shares: Tensor, stated: Sequence[int], classes: list[str]
) -> Iterator[Concern]:
    """A class that is hardly ever predicted was merged with another if the witnesses still see it."""
    predicted, candidates = testimony.predicted, list(stated or range(len(classes)))
    counts, shares = predicted.bincount(minlength=len(classes)), shares / shares[candidates].sum()
    unlikely = binom.cdf(counts, len(predicted), shares.clamp(max=1)) < BY_CHANCE / len(classes)
    merged, absent = [], []
    for number in candidates:
        expected = len(predicted) * shares[number]
        if unlikely[number] and counts[number] < RARE_SHARE * expected:
            called = predicted[testimony.unanimous_for(number) & (predicted != number)]
            if len(called) >= max(LEAST_SEEN, SEEN_SHARE * expected.item()):
                merged.append(f"{classes[number]} with {classes[torch.mode(called).values]}")
            else:
                absent.append(classes[number])
    if merged:
        reason = f"Classes seem to have merged: {listed(merged)}."
        yield Concern("uncertain", reason, "A few labels in label.html can set them apart again.")
    if absent and stated:
        reason = f"Hardly any image is predicted as {listed(absent)}, which the target is said to hold."
        yield Concern("uncertain", reason, "Check --target-classes, or label a few images in label.html.")
    elif absent:
        reason = f"The target seems to lack {listed(absent)}, so the estimate says nothing of those."
        yield Concern("good", reason, "If it does hold them, label a few in label.html.")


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
