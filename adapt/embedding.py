"""The pipeline's second stage: what the network takes for each image, and what other models make of it."""

from dataclasses import replace

from adapt.auxiliary import with_auxiliary_models
from adapt.callback import Warnings
from adapt.data.domains import Data
from adapt.data.features import with_inputs
from adapt.distributed import in_first_process
from adapt.errors import InputError, listed
from adapt.evaluation.copies import with_groups
from adapt.planning.plan import Plan
from adapt.runs.folder import Record


def embed(plan: Plan, data: Data, record: Record) -> tuple[Data, Record]:
    """The record gains the voters, since a resumed run must have the same ones."""
    plan.model.to(plan.fabric.device)
    warn = Warnings(data.warnings)
    data = with_inputs(plan.model, data, plan.settings)
    data = with_groups(with_auxiliary_models(plan, data, record.voters, warn), warn)

    voters = sorted(data.targets[0].voters)
    if lost := sorted(set(record.voters or ()) - set(voters)):
        raise InputError(
            f"cannot resume: the run's pseudo-labels began with the voters {listed(lost)}, which cannot be "
            "loaded now. Mend what the warning names, or start anew with --overwrite"
        )
    if record.voters is None:
        record = record.model_copy(update={"voters": voters})
        if plan.resumable:
            in_first_process(lambda: plan.workspace.write_record(record))
    return replace(data, warnings=tuple(warn)), record
