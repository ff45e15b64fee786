"""The pipeline's last stage: a result becomes the files of a run folder."""

import os
from typing import NamedTuple

import numpy as np
from scipy.special import softmax
from torch import Tensor

from adapt.assessment.evidence import Evidence
from adapt.assessment.verdict import assess, deciding
from adapt.baseline import Baseline
from adapt.callback import Warnings
from adapt.data.domains import Domain
from adapt.data.seen import labelled_digests
from adapt.evaluation.answers import answer_domain
from adapt.evaluation.evidence import Measurement, unlearnt
from adapt.evaluation.intervals import paired_difference
from adapt.planning.consistency import begin
from adapt.planning.plan import Plan
from adapt.report.scored import Scored
from adapt.report.terminal import tell
from adapt.reporting import write_pages
from adapt.runs.files import write_json, write_lines
from adapt.runs.folder import Record
from adapt.runs.labelled import LabelledSample, read_source_digests, write_labelled
from adapt.runs.run import Calibration, Run
from adapt.runs.summary import Summary, TargetSummary
from adapt.training.stages import Trained

PIXELS_KEPT = 300 * 224 * 224 * 3
LEAST_IMAGES_KEPT, MOST_IMAGES_KEPT = 16, 512


class Assessed(NamedTuple):
    """One target."""

    evidence: Evidence
    summary: TargetSummary
    calibration: Calibration

    def labelled_sample(self) -> LabelledSample | None:
        own = self.evidence.measurement
        return own and _as_sample(self, self.evidence.target.domain, own)


class Result(NamedTuple):
    trained: Trained
    targets: list[Assessed]


def save(plan: Plan, record: Record, result: Result, baseline: Baseline) -> None:
    state, progress, folder = result.trained.state, result.trained.progress, plan.workspace
    data, warn = state.data, Warnings(state.data.warnings)
    if not plan.resumable:
        settings = record.settings | {"steps": state.steps}
        record = begin(plan, record.model_copy(update={"settings": settings}), data)
    targets = dict(zip(record.config.targets, result.targets, strict=True))
    run = Run(folder, record, state.model, {name: each.calibration for name, each in targets.items()})
    run.save(result.targets[0].evidence.source, {each.name: _some_pixels(each) for each in data.targets})
    write_lines(folder.metrics, progress.metrics)
    _keep_labelled(plan, result, {})

    evaluation = _evaluate(plan, run, data.evaluation, warn) if data.evaluation else None  # it shapes nothing
    summaries, samples, scored, facts = {}, {}, [], {}
    for (name, target), unadapted in zip(targets.items(), baseline.samples, strict=True):
        domain, own = target.evidence.target.domain, target.evidence.measurement
        judged = assess(target.evidence, evaluation) if evaluation else target.summary
        changes: dict[str, object] = {}
        if own and unadapted is not None and judged.labelled_sample:
            changes["labelled_sample"] = judged.labelled_sample | {
                "unadapted": float(own.drawn(unadapted).mean())
            }
        if evaluation and data.evaluation:
            before = None if baseline.evaluation is None else baseline.evaluation[evaluation.rows]
            scores = _scored("", data.evaluation, evaluation, target.calibration).scores(run.classes)
            facts = {"eval_accuracy": float(scores.hits.mean()), "eval_per_class": scores.recall}
            facts["eval_unadapted_accuracy"] = None if before is None else float(before.mean())
            if deciding(own, evaluation) is evaluation:
                domain, own, unadapted = data.evaluation, evaluation, before
        if own:
            samples[name] = _as_sample(target, domain, own)
        if own and unadapted is not None:
            changes["gain_range"] = paired_difference(*map(own.drawn, (unadapted, own.hits, own.scenes)))[1:]
        scored.append(own and _scored(str(judged.measured_on), domain, own, target.calibration))
        summaries[name], evaluation = judged.model_copy(update=changes), None  # --eval is the first target's
    _keep_labelled(plan, result, samples)
    summary = Summary.of(
        summaries,
        classes=run.classes,
        steps=state.steps,
        chosen_step=result.trained.chosen_step,
        training_seconds=progress.seconds,
        step_seconds=progress.step_seconds,
        warnings=warn,
        skipped=data.skipped,
        choice=plan.choice and plan.choice.facts,
        **facts,
    )
    evidence = [each.evidence for each in result.targets]
    commands = (
        write_pages(plan, run, summary, result.trained, evidence, scored) if plan.writes_pages else None
    )
    write_json(folder.summary, summary.as_json())
    for path in [] if plan.settings.keep_candidates else folder.candidates():
        path.unlink()
    plan.folder.take_over()
    if commands:
        tell(summary, plan.folder, commands)


def _evaluate(plan: Plan, run: Run, domain: Domain, warn: Warnings) -> Measurement | None:
    images, probabilities, _, looks = answer_domain(run, domain)
    rows, scenes = unlearnt(images.folder, images.paths, [looks], warn)
    if not len(rows) or not plan.folders.evaluation:
        return None
    hits, skipped = probabilities.argmax(1)[rows] == images.labels[rows], plan.folders.evaluation.skipped
    logits = np.log(probabilities[rows] + 1e-30) * run.calibrations[domain.name].temperature.item()
    return Measurement(rows, hits, scenes, np.ones_like(rows), skipped, logits)


def _scored(title: str, domain: Domain, own: Measurement, calibration: Calibration) -> Scored:
    return Scored(title, domain, own.rows, softmax(own.logits / calibration.temperature.item(), axis=1))


def _as_sample(target: Assessed, domain: Domain, own: Measurement) -> LabelledSample:
    paths = [os.path.abspath(domain.images.paths[row]) for row in own.rows]
    probabilities = _scored("", domain, own, target.calibration).probabilities
    unfamiliar = target.calibration.is_unfamiliar(
        domain.outputs(target.evidence.target.model, own.rows).features
    )
    sample = LabelledSample(paths, domain.labels[own.rows], own.scenes, probabilities, unfamiliar)
    return sample.of(own.drawn(np.arange(len(paths))))._replace(skipped=own.skipped)


def _keep_labelled(plan: Plan, result: Result, samples: dict[str, LabelledSample]) -> None:
    state, features = result.trained.state, {}
    for domain in state.data.targets:
        if len(rows := domain.answered[: state.model.sample_size]):
            features[domain.name] = domain.outputs(state.model, rows).features
    digests = read_source_digests(plan.earlier.folder) if plan.earlier else set()
    digests |= labelled_digests(state.data.sources)
    write_labelled(plan.workspace, samples, features, digests, state.data.sketches)


def _some_pixels(domain: Domain) -> Tensor:
    """To calibrate and verify an export."""
    count = np.clip(PIXELS_KEPT // np.prod(domain.images.pixels.shape), LEAST_IMAGES_KEPT, MOST_IMAGES_KEPT)
    return domain.images.pixels.take(domain.sample(int(count)))
