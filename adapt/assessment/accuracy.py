"""Score a model against labels. Nothing here feeds back into training."""

from pathlib import Path
from typing import Any

import numpy as np
from scipy.stats import binomtest

from adapt.assessment.check_sheet import read_sheet
from adapt.data.collection import Collection, collect, scan_evaluation
from adapt.data.features import attach_features
from adapt.data.rows import RowCache
from adapt.nn.classifier import Classifier
from adapt.runs.files import explaining_faults
from adapt.runs.run import load_run
from adapt.training.hardware import choose_device, tuned_for_speed
from adapt.training.passes import outputs_of


def evaluate_run(folder: Path, labelled: Path, target: str | None, device_name: str) -> dict[str, Any]:
    run, device, cache = load_run(folder), choose_device(device_name), RowCache()
    blueprint = run.record.blueprint
    domain = blueprint.target_domain(target)
    with explaining_faults("The run is untouched"), tuned_for_speed():
        found = (read_sheet if labelled.is_file() else scan_evaluation)(labelled, run.classes)
        images = collect(labelled, found.paths, blueprint.spec, cache, found.labels)
        attach_features(run.model, [images], cache, device)
        return measure_accuracy(run.model.to(device), domain, images)


def measure_accuracy(model: Classifier, domain: int, images: Collection) -> dict[str, Any]:
    """In float32, as the exported model computes. The rows of `confusion` are the true classes."""
    classes = model.blueprint.classes
    logits = outputs_of(
        model.network, model.blueprint.only(domain), images.inputs, np.arange(len(images))
    ).logits
    confusion = np.zeros((len(classes), len(classes)), np.int64)
    np.add.at(confusion, (images.labels, logits.argmax(1).numpy()), 1)
    right, counts = confusion.diagonal(), confusion.sum(1)
    interval = binomtest(int(right.sum()), len(images)).proportion_ci(0.95, method="wilson")
    return {
        "accuracy": float(right.sum() / len(images)),
        "interval": [float(interval.low), float(interval.high)],
        "images": len(images),
        "per_class": {name: float(right[n] / counts[n]) for n, name in enumerate(classes) if counts[n]},
        "classes": classes,
        "confusion": confusion.tolist(),
        "skipped": images.skipped,
    }
