"""A target's images of no known class: their share, and what that does to the verdict."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F

from adapt.assessment.asking import outputs_including
from adapt.assessment.evidence import Evidence
from adapt.assessment.novelty import fit_novelty
from adapt.data.domains import NONE_OF_THESE, UNLABELLED
from adapt.nn.classifier import Outputs
from adapt.nn.novelty import Novelty
from adapt.pseudolabels.unknown import Answers, Unknown, can_hold_groups, class_support, find_unknown
from adapt.runs.run import Run

MOST_IN_A_GOOD_RUN = 0.05
ADVICE = (
    "Look at them in the report. Add their classes to the source, or answer 'None of these' for some in "
    "label.html."
)


def unknown_and_novelty(run: Run, evidence: Evidence) -> tuple[Unknown, Novelty | None]:
    """The unknown images among the evidence's rows, and a score that has learnt to flag their like."""
    source, domain, count = evidence.source, evidence.domain, len(evidence.rows)
    rows, target = outputs_including(run, evidence, np.flatnonzero(domain.given != UNLABELLED)[:count])
    device = next(run.model.network.parameters()).device
    target, support = Outputs(*(each.to(device) for each in target)), None
    if can_hold_groups(evidence.assumptions.explanation, evidence.assumptions.stated):
        known = F.one_hot(source.labels.to(device), len(run.classes)).float()
        support = class_support(source.features.to(device), known, target.features, target.logits.argmax(1))
    given, sample = (torch.from_numpy(domain.given[each]).to(device) for each in (rows, domain.random_sample))
    answers = Answers(given >= 0, given == NONE_OF_THESE, sample == NONE_OF_THESE)
    unknown = find_unknown(target.features, support, answers)
    blueprint = run.record.blueprint
    held_out = None if blueprint.frozen else torch.from_numpy(np.isin(rows, domain.held_out)).to(device)
    novelty = fit_novelty(target, unknown.set_aside, blueprint.kind.prototypes, held_out)
    return unknown._replace(images=unknown.images[:count].cpu()), novelty


def of_known_classes(evidence: Evidence) -> Evidence:
    """The checks would doubt many of the unknown images too, and so count them twice."""
    if evidence.unknown is None or evidence.unknown.images.all():
        return evidence
    known = ~evidence.unknown.images
    return replace(
        evidence,
        rows=evidence.rows[known.numpy()],
        target=Outputs(*(each[known] for each in evidence.target)),
        inner=None if evidence.inner is None else evidence.inner[known],
        opinions=[each._replace(answers=each.answers[known]) for each in evidence.opinions],
    )


def counted_against(judged: dict[str, Any], share: float) -> dict[str, Any]:
    """Such images cannot be right. A measured accuracy has counted them already, and keeps its verdict."""
    low, high = judged["estimated_accuracy_range"]
    judged = judged | {
        "estimated_accuracy": (1 - share) * judged["estimated_accuracy"],
        # They may be a known class with a new look, so the range keeps part of its top.
        "estimated_accuracy_range": [(1 - share) * low, (1 - share / 2) * high],
        "unknown_share": share,
    }
    if share <= MOST_IN_A_GOOD_RUN:
        return judged
    if judged["verdict"] == "good" and "measured_accuracy" not in judged:
        judged |= {"verdict": "uncertain", "reasons": []}
    reason = f"About {share:.0%} of the target seems to be of no known class, and cannot be right."
    return judged | {"reasons": [reason, *judged["reasons"]], "next_steps": [ADVICE, *judged["next_steps"]]}
