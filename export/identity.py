"""Which model a file holds, and how well it was measured to do."""

import datetime
from pathlib import PurePath

from adapt.evaluation.intervals import accuracy_interval
from adapt.runs.labelled import LabelledSample
from adapt.runs.run import Run
from serve.model_card import Identity, MeasuredAccuracy
from serve.review import ReviewRule


def identity_of(run: Run, measured: MeasuredAccuracy | None) -> Identity:
    return Identity(
        date=datetime.datetime.now(datetime.UTC).date(), backbone=_backbone(run), measured=measured
    )


def _backbone(run: Run) -> str:
    """As the user named it, unless that tells of their disk."""
    given = run.record.settings.get("backbone") or "auto"
    is_a_path = PurePath(given).is_absolute() or given.startswith((".", "~")) or given.count("/") > 1
    return run.record.config.backbone.name if is_a_path or given == "auto" else given


def accuracy_of(
    sample: LabelledSample, rule: ReviewRule | None, classes: list[str], on: str
) -> MeasuredAccuracy:
    """Of the labels that the file gives, which a promised recall changes."""
    hits = (rule or ReviewRule()).decide(sample.probabilities, classes).labels == sample.labels
    accuracy, low, high = accuracy_interval(hits, sample.groups, sample.skipped)
    return MeasuredAccuracy(accuracy=accuracy, interval=(low, high), on=on, images=len(set(sample.paths)))
