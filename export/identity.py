"""Which model a file holds, and how well it was measured to do."""

import datetime
import hashlib
from pathlib import PurePath

from adapt.data.measurement import Measurement
from adapt.runs.labelled import LabelledSample
from adapt.runs.run import Run
from serve.model_card import Identity, MeasuredAccuracy

ID_DIGITS = 12


def identity_of(run: Run, target: str, calibrated_on: LabelledSample | None) -> Identity:
    with run.folder.model.open("rb") as weights:
        digest = hashlib.file_digest(weights, "sha256")
    digest.update(target.encode(errors="backslashreplace"))
    return Identity(
        id=digest.hexdigest()[:ID_DIGITS],
        date=datetime.datetime.now(datetime.UTC).date(),
        backbone=_backbone(run),
        measured=_measured(run, target, calibrated_on),
    )


def _backbone(run: Run) -> str:
    """As the user named it, unless that tells of their disk."""
    given = run.record.settings.get("backbone") or "auto"
    is_a_path = PurePath(given).is_absolute() or given.startswith((".", "~")) or given.count("/") > 1
    return run.record.config.backbone.name if is_a_path or given == "auto" else given


def _measured(run: Run, target: str, sample: LabelledSample | None) -> MeasuredAccuracy | None:
    """Never an estimate."""
    if sample:
        hits = sample.probabilities.argmax(1) == sample.labels
        accuracy, low, high = Measurement(hits, sample.groups, {}).interval
        return MeasuredAccuracy(accuracy=accuracy, interval=(low, high), on="the images of --calibrate-on")
    summary = run.summary
    if (own := summary.targets[target]).measured_accuracy is not None:
        return MeasuredAccuracy(
            accuracy=own.measured_accuracy,
            interval=own.measured_accuracy_range,
            on="the labelled random sample of the target",
        )
    if summary.eval_accuracy is not None and len(summary.targets) == 1:
        return MeasuredAccuracy(accuracy=summary.eval_accuracy, on="the images of --eval")
    return None
