"""Judge and calibrate each target, and then let --eval have the last word on the first."""

import os
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch

from adapt.callback import Warnings
from adapt.data.domains import Domain
from adapt.evaluation.answers import answer_domain
from adapt.evaluation.calibration import calibrate
from adapt.evaluation.copies import labelled_digests
from adapt.evaluation.evidence import Measurement, unlearnt
from adapt.evaluation.intervals import verdict_of
from adapt.evaluation.metrics import metric_of
from adapt.evaluation.observations import Observations, gather
from adapt.evaluation.verdict import deciding, judge
from adapt.pipeline.measure import Baseline
from adapt.pipeline.plan import Plan
from adapt.pipeline.train import Trained
from adapt.report.pictures import Scored
from adapt.runs.folder import Record
from adapt.runs.labelled import Labelled, LabelledSample
from adapt.runs.run import Calibration, Run
from adapt.runs.summary import Compared, Summary, TargetSummary
from adapt.training.state import State


class Assessed(NamedTuple):
    """One target."""

    evidence: Observations
    summary: TargetSummary
    calibration: Calibration

    def labelled_sample(self, domain: Domain | None = None, own: Measurement | None = None) -> LabelledSample:
        """By default, the random one."""
        domain, own = domain or self.evidence.target.domain, own or self.evidence.measurement
        assert own
        model, paths = (
            self.evidence.target.model,
            [os.path.abspath(domain.images.paths[row]) for row in own.rows],
        )
        probabilities = model.task.probabilities(torch.from_numpy(own.logits), self.calibration.temperature)
        unfamiliar = self.calibration.is_unfamiliar(domain.outputs(model, own.rows).features)
        sample = LabelledSample(paths, domain.truth(own.rows), own.scenes, probabilities.numpy(), unfamiliar)
        return sample.of(own.drawn(np.arange(len(paths))))._replace(skipped=own.skipped)


class Result(NamedTuple):
    trained: Trained
    measurements: list[Measurement | None]
    targets: list[Assessed]


class Outcome(NamedTuple):
    """A finished run, in memory."""

    run: Run
    summary: Summary
    result: Result
    scored: list[Scored | None]  # for each target, the labelled images that decide its verdict


def assess(state: State, measurements: list[Measurement | None]) -> list[Assessed]:
    """In float32, as the exported model computes."""
    if not state.fabric.is_global_zero:
        return []
    targets = []
    for found, measurement in zip(
        gather(state.model, state.data, state.assumptions()), measurements, strict=True
    ):
        summary = judge(found := replace(found, measurement=measurement))
        targets.append(Assessed(found, summary, calibrate(found, summary.figure)))
    return targets


def conclude(plan: Plan, record: Record, result: Result, unadapted: Baseline) -> Outcome:
    """The model and its calibration are final by now, so --eval can shape neither."""
    state, progress = result.trained.state, result.trained.progress
    targets, warn = (
        dict(zip(record.config.targets, result.targets, strict=True)),
        Warnings(state.data.warnings),
    )
    if not plan.resumable:
        record = record.model_copy(update={"settings": record.settings | {"steps": progress.step}})
    calibrations = {name: each.calibration for name, each in targets.items()}
    run = Run(plan.workspace, record, state.model, calibrations, _labelled(plan, state))
    evaluation, facts = _evaluate(plan, run, result, unadapted, warn)
    summaries, scored, compared = {}, [], Compared()
    for (name, target), before in zip(targets.items(), unadapted.samples, strict=True):
        domain, own = target.evidence.target.domain, target.evidence.measurement
        summary = judge(target.evidence, evaluation) if evaluation else target.summary
        changes: dict[str, Any] = {"thresholds": run.thresholds(name)}
        if own and before is not None and summary.labelled_sample:
            changes["labelled_sample"] = summary.labelled_sample | {
                "unadapted": own.metric.figure(own.drawn(before))
            }
        if evaluation and state.data.evaluation and deciding(own, evaluation) is evaluation:
            domain, own = state.data.evaluation, evaluation
            before = None if unadapted.evaluation is None else unadapted.evaluation[own.rows]
        if own and before is not None:
            gain, metric = own.gain_over(before), own.metric
            sides = {"old": before, "new": own.hits}
            changes["gain_range"] = gain.low, gain.high
            compared = Compared.model_validate(
                {"verdict": verdict_of(gain), "interval": gain[1:], "images": len(own.rows)}
                | {f"{side}_{metric.key}": metric.figure(own.drawn(hits)) for side, hits in sides.items()}
            )
        if own:
            run.labelled.samples[name] = sample = target.labelled_sample(domain, own)
        scored.append(
            own and Scored(str(summary.measured_on), domain, own.drawn(own.rows), sample.probabilities)
        )
        summaries[name], evaluation = summary.model_copy(update=changes), None
    facts |= {"classes": run.classes, "steps": progress.step, "chosen_step": result.trained.chosen_step}
    facts |= {"compared": compared if plan.job.store else None}
    facts |= {"training_seconds": progress.seconds, "step_seconds": progress.step_seconds}
    return Outcome(
        run, Summary.of(summaries, warnings=warn, skipped=state.data.skipped, **facts), result, scored
    )


def _evaluate(
    plan: Plan, run: Run, result: Result, unadapted: Baseline, warn: Warnings
) -> tuple[Measurement | None, dict[str, Any]]:
    """What --eval measures, and its keys of summary.json."""
    if not (domain := result.trained.state.data.evaluation) or not plan.folders.evaluation:
        return None, {}
    images, probabilities, _, looks = answer_domain(run, domain, result.targets[0].evidence.source)
    rows, scenes = unlearnt(images.folder, images.paths, [looks], warn)
    if not len(rows):
        return None, {}
    task, calibration = run.model.task, run.calibrations[domain.name]
    truth, probabilities = domain.truth(rows), probabilities[rows]
    metric = metric_of(hits := task.hits(probabilities, truth))
    recalls = task.scores(run.classes, truth, probabilities, calibration.thresholds).recall
    facts: dict[str, Any] = {f"eval_{metric.key}": metric.figure(hits), "eval_per_class": recalls}
    if unadapted.evaluation is not None:
        facts[f"eval_unadapted_{metric.key}"] = metric.figure(unadapted.evaluation[rows])
    logits = (task.logits(torch.from_numpy(probabilities), 1e-30) * calibration.temperature).numpy()
    return Measurement(rows, hits, scenes, np.ones_like(rows), plan.folders.evaluation.skipped, logits), facts


def _labelled(plan: Plan, state: State) -> Labelled:
    rows = {each.name: (each, each.answered[: state.model.sample_size]) for each in state.data.targets}
    features = {
        name: each.outputs(state.model, own).features for name, (each, own) in rows.items() if len(own)
    }
    source = labelled_digests(state.data.sources) | (plan.earlier.labelled.source if plan.earlier else set())
    return Labelled({}, features, source, state.data.sketches)
