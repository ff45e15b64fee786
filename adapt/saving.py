"""The pipeline's last stage: a result becomes the files of a run folder."""

import os
from typing import Any, NamedTuple

import numpy as np
from scipy.special import softmax
from torch import Tensor

from adapt.assessment.accuracy import probabilities_of
from adapt.assessment.evidence import Evidence
from adapt.assessment.scores import Scores
from adapt.data.decoded import file_digests
from adapt.data.domains import Domain
from adapt.data.seen import DIGITS_KEPT
from adapt.labelling.next_command import next_retargeting, next_training
from adapt.labelling.page.pictures import source_examples
from adapt.labelling.sheets import ask_for_labels
from adapt.planning.consistency import begin
from adapt.planning.plan import Plan
from adapt.report.page import render_report
from adapt.report.terminal import tell
from adapt.runs.files import read_json, write_bytes, write_json, write_lines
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


def save(plan: Plan, record: Record, result: Result) -> None:
    state, progress, folder = result.trained.state, result.trained.progress, plan.folder
    if not plan.resumable:  # so far, whatever was in the folder has been left whole
        record = begin(plan, record.model_copy(update={"settings": record.settings | {"steps": state.steps}}))
    targets = dict(zip(record.config.targets, result.targets, strict=True))
    run = Run(folder, record, state.model, {name: each.calibration for name, each in targets.items()})
    run.save(
        result.targets[0].evidence.source, {each.name: _some_pixels(each) for each in state.data.targets}
    )
    write_lines(folder.metrics, progress.metrics)
    _keep_labelled(plan, result)

    summary = Summary.of(
        {name: each.summary for name, each in targets.items()},
        classes=run.classes,
        steps=state.steps,
        chosen_step=result.trained.chosen_step,
        training_seconds=progress.seconds,
        step_seconds=progress.step_seconds,
        warnings=state.data.warnings,
        skipped=state.data.skipped,
        choice=plan.choice and plan.choice.facts,
        **_scores(run, state.data.evaluation),  # the model is saved by now, so these labels can shape nothing
    )
    command = _write_pages(plan, run, summary, result) if plan.writes_pages else None
    write_json(folder.summary, summary.as_json())
    for path in [] if plan.settings.keep_candidates else folder.candidates():
        path.unlink()
    if command:
        tell(summary, folder, command)


def _keep_labelled(plan: Plan, result: Result) -> None:
    state, samples, features = result.trained.state, {}, {}
    for domain, target in zip(state.data.targets, result.targets, strict=True):
        if sample := target.labelled_sample():
            samples[domain.name] = sample
        if len(rows := domain.answered[: state.model.sample_size]):
            features[domain.name] = domain.outputs(state.model, rows).features
    digests = read_source_digests(plan.earlier.folder) if plan.earlier else set()
    digests |= {
        each[:DIGITS_KEPT] for source in state.data.sources for each in file_digests(source.images.paths)
    }
    write_labelled(plan.folder, samples, features, digests)


def _some_pixels(domain: Domain) -> Tensor:
    """To calibrate and verify an export."""
    count = np.clip(PIXELS_KEPT // np.prod(domain.images.pixels.shape), LEAST_IMAGES_KEPT, MOST_IMAGES_KEPT)
    return domain.images.pixels.take(domain.sample(int(count)))


def _scores(run: Run, evaluation: Domain | None) -> dict[str, Any]:
    if evaluation is None:
        return {}
    rows = evaluation.training
    scores = Scores(run.classes, evaluation.labels[rows], probabilities_of(run, evaluation, rows).argmax(1))
    return {"eval_accuracy": float(scores.hits.mean()), "eval_per_class": scores.recall}


def _write_pages(plan: Plan, run: Run, summary: Summary, result: Result) -> str:
    """The report, the sheets and the labelling page. Returns the command of the next round."""
    data, evidence = result.trained.state.data, [each.evidence for each in result.targets]
    if plan.earlier:
        command = next_retargeting(plan.earlier.folder.path, plan.given, plan.steps)
        examples = read_json(path) if (path := plan.earlier.folder.examples).exists() else {}
    else:
        command = next_training(plan.choice.given if plan.choice else plan.given, plan.settings, run.folder)
        examples = source_examples(data.sources, run.record.config)
    ask_for_labels(run, evidence[0].target, examples, command, plan.choice.disputed if plan.choice else [])
    page = render_report(run, summary, result.trained.progress.metrics, evidence, plan.model, data)
    write_bytes(run.folder.report, page)
    return command
