"""The pipeline's last stage: a result becomes the files of a run folder."""

import os
from typing import NamedTuple

import numpy as np
from scipy.special import softmax
from torch import Tensor

from adapt.assessment.accuracy import probabilities_of
from adapt.assessment.evidence import Evidence
from adapt.baseline import Baseline
from adapt.data.domains import Domain
from adapt.data.seen import labelled_digests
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
        if not (measurement := self.evidence.measurement):
            return None
        domain, rows = self.evidence.target.domain, measurement.rows
        paths = [os.path.abspath(domain.images.paths[row]) for row in rows]
        probabilities = softmax(measurement.logits / self.calibration.temperature.item(), axis=1)
        return LabelledSample(paths, domain.labels[rows], measurement.groups, probabilities)


class Result(NamedTuple):
    trained: Trained
    targets: list[Assessed]


def save(plan: Plan, record: Record, result: Result, baseline: Baseline) -> None:
    state, progress, folder = result.trained.state, result.trained.progress, plan.folder
    if not plan.resumable:  # so far, whatever was in the folder has been left whole
        settings = record.settings | {"steps": state.steps}
        record = begin(plan, record.model_copy(update={"settings": settings}), state.data)
    targets = dict(zip(record.config.targets, result.targets, strict=True))
    run = Run(folder, record, state.model, {name: each.calibration for name, each in targets.items()})
    run.save(
        result.targets[0].evidence.source, {each.name: _some_pixels(each) for each in state.data.targets}
    )
    write_lines(folder.metrics, progress.metrics)
    _keep_labelled(plan, result)

    scored = _scored(run, state.data.evaluation, result.targets)  # by now, --eval can shape nothing
    scores = scored[0].scores(run.classes) if state.data.evaluation and scored[0] else None
    pairs = zip(targets.items(), baseline.samples, strict=True)
    summary = Summary.of(
        {name: _beside(each.summary, unadapted) for (name, each), unadapted in pairs},
        classes=run.classes,
        steps=state.steps,
        chosen_step=result.trained.chosen_step,
        training_seconds=progress.seconds,
        step_seconds=progress.step_seconds,
        warnings=state.data.warnings,
        skipped=state.data.skipped,
        choice=plan.choice and plan.choice.facts,
        eval_accuracy=scores and float(scores.hits.mean()),
        eval_per_class=scores and scores.recall,
        eval_unadapted_accuracy=baseline.evaluation,
    )
    evidence = [each.evidence for each in result.targets]
    commands = (
        write_pages(plan, run, summary, result.trained, evidence, scored) if plan.writes_pages else None
    )
    write_json(folder.summary, summary.as_json())
    for path in [] if plan.settings.keep_candidates else folder.candidates():
        path.unlink()
    if commands:
        tell(summary, folder, commands)


def _keep_labelled(plan: Plan, result: Result) -> None:
    state, samples, features = result.trained.state, {}, {}
    for domain, target in zip(state.data.targets, result.targets, strict=True):
        if sample := target.labelled_sample():
            samples[domain.name] = sample
        if len(rows := domain.answered[: state.model.sample_size]):
            features[domain.name] = domain.outputs(state.model, rows).features
    digests = read_source_digests(plan.earlier.folder) if plan.earlier else set()
    write_labelled(plan.folder, samples, features, digests | labelled_digests(state.data.sources))


def _some_pixels(domain: Domain) -> Tensor:
    """To calibrate and verify an export."""
    count = np.clip(PIXELS_KEPT // np.prod(domain.images.pixels.shape), LEAST_IMAGES_KEPT, MOST_IMAGES_KEPT)
    return domain.images.pixels.take(domain.sample(int(count)))


def _scored(run: Run, evaluation: Domain | None, targets: list[Assessed]) -> list[Scored | None]:
    """For each target: its labelled random sample. The images of --eval take the first one's place."""
    scored: list[Scored | None] = []
    for each in targets:
        domain, measured, sample = (
            each.evidence.target.domain,
            each.evidence.measurement,
            each.labelled_sample(),
        )
        title = f"the labelled random sample of {domain.name}"
        scored.append(
            Scored(title, domain, measured.rows, sample.probabilities) if measured and sample else None
        )
    if evaluation:
        probabilities = probabilities_of(run, evaluation, evaluation.training)
        scored[0] = Scored("the evaluation folder", evaluation, evaluation.training, probabilities)
    return scored


def _beside(summary: TargetSummary, unadapted: float | None) -> TargetSummary:
    if unadapted is None or summary.labelled_sample is None:
        return summary
    return summary.model_copy(update={"labelled_sample": summary.labelled_sample | {"unadapted": unadapted}})
