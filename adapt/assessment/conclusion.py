"""End a run: judge the model on each target, calibrate it, and write the results."""

import shlex
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from adapt.assessment.accuracy import measure_accuracy
from adapt.assessment.asking import NextRound, ask_for_labels
from adapt.assessment.concerns import Concern, find_concerns
from adapt.assessment.drift import fit_signature
from adapt.assessment.estimate import FITS, estimate_accuracy, fit_temperature, measure_signals, panel_of
from adapt.assessment.evidence import Evidence
from adapt.assessment.report import render_report
from adapt.assessment.unknown import counted_against, of_known_classes, unknown_and_novelty
from adapt.assessment.verdict import VERDICTS, judge, judge_by_labels
from adapt.assessment.witnesses import hear_witnesses
from adapt.console import say
from adapt.data.collection import Collection
from adapt.nn.classifier import Blueprint
from adapt.runs.files import write_bytes, write_json
from adapt.runs.folder import RunFolder
from adapt.runs.run import Readout, Run

PIXELS_KEPT = 300 * 224 * 224 * 3
MOST_IMAGES_KEPT = 512


@dataclass
class History:
    """How the model came about."""

    facts: dict[str, Any]  # for summary.json
    metrics: list[dict[str, Any]]
    before: list[tuple[Tensor, Tensor]]  # for each target, source and target features before adaptation
    skipped: dict[str, str]
    next_round: NextRound | None = field(default_factory=NextRound)  # None if no person will see the run


def conclude(
    run: Run, evidence: Sequence[Evidence], history: History, evaluation: Collection | None
) -> dict[str, Any]:
    """Fill in the run's readouts and write its files. Returns the summary."""
    targets, pixels = {}, {}
    for each in evidence:
        name = each.domain.name
        targets[name] = assess(run, each)
        count = min(MOST_IMAGES_KEPT, max(16, PIXELS_KEPT // int(np.prod(each.domain.images.pixels.shape))))
        pixels[name] = each.domain.images.pixels.take(each.rows[:count])
    run.save(evidence[0].source, pixels)
    if history.next_round:
        ask_for_labels(run, evidence[0], history.next_round)

    worst = min(targets.values(), key=_standing)
    summary = (
        {"classes": run.classes}
        | worst
        | {"targets": targets, "ambiguous": any(each["ambiguous"] for each in targets.values())}
        | history.facts
        | {"skipped": history.skipped}
    )
    # The model is saved by now, so these labels can shape nothing.
    if evaluation is not None:
        measured = measure_accuracy(run, evidence[0].domain.name, evaluation)
        summary |= {"eval_accuracy": measured["accuracy"], "eval_per_class": measured["per_class"]}
    if history.next_round:
        write_bytes(run.folder.report, render_report(run, summary, history.metrics, evidence, history.before))
    write_json(run.folder.summary, summary)
    return summary


def assess(run: Run, evidence: Evidence) -> dict[str, Any]:
    """Fill in one target's readout. Returns its part of the summary."""
    device = next(run.model.network.parameters()).device
    evidence.unknown, novelty = unknown_and_novelty(run, evidence)
    blueprint = run.record.blueprint
    signals, concerns = examine(evidence, blueprint, device)
    judged = judge(concerns, estimate_accuracy(signals, FITS[panel_of(signals, blueprint.frozen)]), blueprint)
    judged |= judge_by_labels(evidence.measured, blueprint) if evidence.measured else {}
    judged = counted_against(judged, evidence.unknown.share)

    temperature = fit_temperature(evidence.target.logits, _standing(judged)[1])
    prior_bias = torch.as_tensor(evidence.assumptions.prior_bias)
    signature = fit_signature(evidence.target, device)
    run.readouts[evidence.domain.name] = Readout(temperature, *signature, prior_bias, novelty)
    explanation = evidence.assumptions.explanation
    judged |= {"ambiguous": explanation is not None and explanation.ambiguous, "signals": signals}
    return judged | ({"labelled_sample": evidence.worth} if evidence.worth else {})


def examine(
    evidence: Evidence, blueprint: Blueprint, device: torch.device
) -> tuple[dict[str, float], list[Concern]]:
    """The signals and the concerns, on the images of known classes."""
    known = of_known_classes(evidence)
    testimony = hear_witnesses(known, device)
    return measure_signals(testimony), list(find_concerns(known, testimony, blueprint))


def tell(summary: dict[str, Any], folder: RunFolder) -> None:
    for name, target in summary["targets"].items():
        say()
        say(f"Verdict   {target['verdict']}, on {name}")
        if "measured_accuracy" in target:
            low, high = target["measured_accuracy_range"]
            say(f"Measured  {target['measured_accuracy']:.0%} by your labels, {low:.0%} to {high:.0%}")
        else:
            low, high = target["estimated_accuracy_range"]
            say(f"Estimate  {target['estimated_accuracy']:.0%} accuracy, likely {low:.0%} to {high:.0%}")
        for line in (*target["reasons"], *target["next_steps"]):
            say(f"          {line}")
    if "eval_accuracy" in summary:
        say(f"Measured  {summary['eval_accuracy']:.2%} accuracy on the evaluation folder")
    if summary["skipped"]:
        say(f"Skipped   {len(summary['skipped']):,} unreadable images, which the report lists")
    say(f"Report    {folder.report}")
    say(f"Export    python -m export.onnx {shlex.quote(str(folder.path))} --out model.onnx")


def _standing(target: dict[str, Any]) -> tuple[int, float]:
    return VERDICTS.index(target["verdict"]), target.get("measured_accuracy", target["estimated_accuracy"])
