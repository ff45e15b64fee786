"""Checks that need no label. Each can show that something is wrong, and none that all is well."""

from collections.abc import Iterator
from typing import NamedTuple

import torch.nn.functional as F
from torch import Tensor

from adapt.errors import listed
from adapt.evaluation.observations import LEAST_PER_CLASS, Observations
from adapt.evaluation.validation import COLLAPSED_SHARE, largest_share
from adapt.pseudolabels.linear import standardised

LEAST_SKILL = 0.25  # of the way from guessing to perfection
LEAST_LIKENESS = 0.2
RARE_SHARE = 0.15  # of the class's share in the source
FEW_IMAGES = 50


class FailedCheck(NamedTuple):
    reason: str
    advice: str
    is_fatal: bool = False


def least_accuracy(classes: int) -> float:
    """Below this a model has failed."""
    return (1 + LEAST_SKILL * (classes - 1)) / classes


def failed_checks(evidence: Observations) -> list[FailedCheck]:
    checks = [source_accuracy, type_of_shift, target_size]
    if has_enough_images(evidence):
        checks += (
            [rare_classes] if evidence.target.assumptions.is_narrow else [collapse, likeness, rare_classes]
        )
    return sorted((each for check in checks for each in check(evidence)), key=lambda each: not each.is_fatal)


def has_enough_images(evidence: Observations) -> bool:
    return len(evidence.target.rows) >= FEW_IMAGES


def source_accuracy(evidence: Observations) -> Iterator[FailedCheck]:
    if (source := evidence.source).is_of_head:
        return
    hits = evidence.target.model.task.hits(source.logits, source.labels)
    accuracy = (hits[source.held_out] if source.held_out.sum() >= FEW_IMAGES else hits).float().mean()
    if accuracy < least_accuracy(source.logits.shape[1]):
        reason = f"The model gets only {accuracy:.0%} of the source right."
        yield FailedCheck(reason, "Check the source's labels, and train for more --steps.", is_fatal=True)


def type_of_shift(evidence: Observations) -> Iterator[FailedCheck]:
    if share := evidence.target.assumptions.ambiguity:
        yield FailedCheck(
            f"The run cannot tell whether the target looks different or holds fewer classes, and {share:.0%} "
            "of its answers depend on that.",
            "To decide, name the classes that the target folder holds with --target-classes, or give labels.",
        )


def target_size(evidence: Observations) -> Iterator[FailedCheck]:
    if not has_enough_images(evidence):
        reason = f"Too few distinct target images to judge by: {len(evidence.target.rows)}."
        yield FailedCheck(reason, "Add target images.")


def collapse(evidence: Observations) -> Iterator[FailedCheck]:
    """A source that is nearly as lopsided, as among parts of which few have defects, is no such sign."""
    known, predicted = _classes(evidence)
    others = 1 - known.mean(0)[largest := predicted.sum(0).argmax()]
    if (share := largest_share(evidence.target.outputs)) >= COLLAPSED_SHARE and others > RARE_SHARE:
        name = evidence.target.model.config.classes[largest]
        reason = f"The model has collapsed: it calls {share:.0%} of the target '{name}'."
        advice = "If that is so, say it with --target-classes. If not, give labels."
        yield FailedCheck(reason, advice, is_fatal=True)


def likeness(evidence: Observations) -> Iterator[FailedCheck]:
    """The cosine between a class's centroids in the two domains, averaged over the target's predictions."""
    known, predicted = _classes(evidence)
    there, here = standardised(evidence.source.features), standardised(evidence.target.outputs.features)
    cosine = F.cosine_similarity(known.T @ there, predicted.T @ here) @ predicted.mean(0)
    if cosine < LEAST_LIKENESS and predicted.mean(0).max() < COLLAPSED_SHARE:
        reason = "The target's predicted classes look nothing like the source's."
        yield FailedCheck(
            reason, "Check that --target shows the same kinds of thing as --source.", is_fatal=True
        )


def rare_classes(evidence: Observations) -> Iterator[FailedCheck]:
    (known, predicted), classes = _classes(evidence), evidence.target.model.config.classes
    allowed = list(evidence.target.assumptions.target_classes or range(len(classes)))
    expected, counts = len(predicted) * known.sum(0) / known[:, allowed].sum(), predicted.sum(0)
    is_rare = (expected > LEAST_PER_CLASS) & (counts < RARE_SHARE * expected)
    if rare := [classes[number] for number in allowed if is_rare[number]]:
        reason = f"Hardly any image is predicted as {listed(rare)}."
        yield FailedCheck(reason, "If the target does hold such images, label a few of them in label.html.")


def _classes(evidence: Observations) -> tuple[Tensor, Tensor]:
    """One-hot: the source's labels, and the target's predictions."""
    task, logits = evidence.target.model.task, evidence.target.outputs.logits
    return task.indicators(evidence.source.labels, logits.shape[1]), task.indicators(
        task.decide(logits), logits.shape[1]
    )
