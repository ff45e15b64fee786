"""The one pipeline: load, embed, pseudo-label, train, assess, calibrate, save.

Each stage returns a new record and leaves its input as it was. So `fit`, the part that needs no files, can be
run again on the same data with other labels.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

from adapt.assessment.calibration import calibrate
from adapt.assessment.evidence import gather
from adapt.assessment.validation import choose_step, score_held_out
from adapt.assessment.verdict import assess
from adapt.baseline import score_unadapted
from adapt.callback import say
from adapt.data.domains import Data
from adapt.distributed import failing_together, in_first_process
from adapt.embedding import embed
from adapt.hardware import tuned_for_speed
from adapt.loading import load
from adapt.planning.consistency import begin, record_of
from adapt.planning.plan import Plan
from adapt.runs.files import explaining_faults
from adapt.runs.folder import RunFolder
from adapt.runs.summary import Summary
from adapt.saving import Assessed, Result, save
from adapt.tracking import final_metrics, tracking
from adapt.training.fine_tuning import fine_tune
from adapt.training.stages import pseudo_label, train
from adapt.training.state import State


class Finished(NamedTuple):
    summary: Summary
    data: Data
    result: Result | None  # None if the run had finished before


def run(plan: Plan) -> Finished:
    """Write the plan's run folder. Under torchrun, every process makes this call."""
    with plan.locked(), tracking(plan.settings, plan.fabric):
        data, result = load(plan), None
        record = record_of(plan, data)
        if plan.resumable:
            record = in_first_process(lambda: begin(plan, record, data))
        if plan.resumable and in_first_process(plan.workspace.summary.exists):
            in_first_process(plan.folder.take_over)
            say(f"The run in {plan.folder.path} has already finished.")
        else:
            data, record = embed(plan, data, record)
            start = State(plan.model, data, plan.settings, plan.steps, plan.fabric)
            result = fit(start, plan.workspace if plan.resumable else None)
            baseline = score_unadapted(plan, start, result.trained.measurements)
            if plan.fabric.is_global_zero:
                save(plan, record, result, baseline)
        summary = in_first_process(plan.folder.read_summary)
        plan.fabric.log_dict(final_metrics(summary), summary.steps)
        return Finished(summary, data, result)


def fit(start: State, checkpoints: RunFolder | None = None) -> Result:
    """The stages that work in memory. Only the first process assesses and calibrates.

    It does so in float32, as the exported model computes.
    """
    chooses = start.settings.held_out and start.settings.choose_model
    validate = _validate if checkpoints else None
    if start.model.has_adapters:
        trained = fine_tune(start, checkpoints, validate)
    else:
        trained = train(pseudo_label(start), checkpoints, validate, choose_step if chooses else None)
    state, targets = trained.state, []
    if state.fabric.is_global_zero:
        found = gather(state.model, state.data, state.assumptions())
        for evidence, measurement in zip(found, trained.measurements, strict=True):
            summary = assess(evidence := replace(evidence, measurement=measurement))
            targets.append(Assessed(evidence, summary, calibrate(evidence, summary.accuracy)))
    return Result(trained, targets)


@contextmanager
def guarded(advice: str) -> Iterator[None]:
    """Around planning and running. `advice` ends the message of a full disk or a full memory."""
    with failing_together(), explaining_faults(advice), tuned_for_speed():
        yield


def _validate(state: State) -> dict[str, float]:
    return score_held_out(state.model, state.data)
