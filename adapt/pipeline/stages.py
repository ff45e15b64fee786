"""The one pipeline, which training, retargeting, an update and a next round all take.

Each stage returns a new record and leaves its input as it was. So `fit`, the part that needs no files, can be
run again on the same data with other labels.
"""

import time
from dataclasses import replace

from adapt.callback import say
from adapt.distributed import failing_together, in_first_process
from adapt.hardware import tuned_for_speed
from adapt.pipeline.assess import conclude
from adapt.pipeline.embed import embed
from adapt.pipeline.load import load
from adapt.pipeline.measure import score_unadapted
from adapt.pipeline.pages import render
from adapt.pipeline.plan import Job, Plan, clock_of
from adapt.pipeline.plan_retargeting import plan_retargeting
from adapt.pipeline.plan_student import holds_a_black_box, plan_student
from adapt.pipeline.plan_training import plan_training
from adapt.pipeline.plan_update import plan_update
from adapt.pipeline.record import begin, record_of
from adapt.pipeline.rounds import fit
from adapt.pipeline.save import save
from adapt.pipeline.tracking import final_metrics, tracking
from adapt.report.terminal import tell
from adapt.runs.files import explaining_faults
from adapt.runs.summary import Summary
from adapt.training.state import State


def run(job: Job, resume: bool = False, overwrite: bool = False, began: float | None = None) -> Summary:
    """Write the job's run folder. Minutes count from `began`. Under torchrun, all processes call this."""
    began = began or time.time()
    intact = (
        "The first run is untouched"
        if job.retargets
        else "Any checkpoint is intact, and --resume continues from it"
    )
    with failing_together(), explaining_faults(intact), tuned_for_speed():
        plan = replace(plan_of(job, resume, overwrite), began=began)
        with plan.locked(), tracking(plan.settings, plan.folder, plan.fabric):
            carry_out(plan)
            summary = in_first_process(plan.folder.read_summary)
            plan.fabric.log_dict(final_metrics(summary), summary.steps)
            return summary


def plan_of(job: Job, resume: bool = False, overwrite: bool = False) -> Plan:
    if job.store:
        return plan_update(job, overwrite)
    if job.retargets and holds_a_black_box(job.retargets):
        return plan_student(job, overwrite)
    return (
        plan_retargeting(job, overwrite) if job.retargets else plan_training(job.settings, resume, overwrite)
    )


def carry_out(plan: Plan) -> None:
    data = load(plan)
    record = record_of(plan, data)
    if plan.resumable:
        record = in_first_process(lambda: begin(plan, record, data))
        if in_first_process(plan.workspace.summary.exists):
            in_first_process(plan.folder.take_over)
            return say(f"The run in {plan.folder.path} has already finished.")
    data, record = embed(plan, data, record)
    start = State(plan.model, data, plan.settings, plan.steps, plan.fabric, clock=clock_of(plan, data))
    result = fit(start, plan.workspace if plan.resumable else None)
    as_long = replace(start, steps=result.trained.progress.step) if start.clock else start
    unadapted = score_unadapted(plan, as_long, result.measurements)
    if plan.fabric.is_global_zero:
        outcome = conclude(plan, record, result, unadapted)
        pages, commands = render(plan, outcome)
        save(plan, outcome, pages)
        tell(outcome.summary, plan.folder.report, commands)
