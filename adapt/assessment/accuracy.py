"""Score a model against labels. Nothing here feeds back into training."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from sklearn.metrics import confusion_matrix

from adapt.callback import Warnings
from adapt.data.collection import collect
from adapt.data.domains import Domain
from adapt.data.features import inputs_for
from adapt.data.measurement import wilson
from adapt.data.rows import RowCache
from adapt.data.seen import without_labelled
from adapt.datasets import scan_evaluation
from adapt.errors import InputError
from adapt.hardware import choose_device, tuned_for_speed
from adapt.runs.files import explaining_faults
from adapt.runs.run import Run, load_run


def evaluate_run(
    folder: Path, labelled: Path, target: str | None, device_name: str, label_column: str | None
) -> dict[str, Any]:
    run, device, cache, warn = load_run(folder), choose_device(device_name), RowCache(), Warnings()
    name, number = run.target_name(target), run.record.config.target_domain(target)
    with explaining_faults("The run is untouched"), tuned_for_speed():
        found = scan_evaluation(labelled, run.classes, warn, label_column=label_column)
        read = collect(labelled, found.paths, run.record.config.spec_of(number), cache, found.labels)
        if not (images := without_labelled(read, run.record.labelled, cache, warn)):
            raise InputError(
                f"the run was given the label of every image of '{labelled}', so none can score it; give "
                "other images, or read measured_accuracy in its summary.json"
            )
        inputs = inputs_for(run.model.to(device), images.pixels, cache, device)
        return measure_accuracy(run, replace(Domain.split(name, number, images), inputs=inputs))


def measure_accuracy(run: Run, domain: Domain) -> dict[str, Any]:
    """In float32, as the exported model computes. The rows of `confusion` are the true classes."""
    logits, labels = domain.outputs(run.model, domain.training).logits, domain.labels[domain.training]
    predicted = (logits + run.calibrations[domain.name].prior_bias).argmax(1).numpy()
    confusion = confusion_matrix(labels, predicted, labels=range(len(run.classes)))
    accuracy, *interval = wilson(predicted == labels)
    counts = zip(run.classes, confusion.diagonal().tolist(), confusion.sum(1).tolist(), strict=True)
    return {
        "accuracy": accuracy,
        "interval": interval,
        "images": len(predicted),
        "per_class": {name: right / count for name, right, count in counts if count},
        "classes": run.classes,
        "confusion": confusion.tolist(),
        "skipped": domain.images.skipped,
    }
