"""Score a model against labels. Nothing here feeds back into training."""

from typing import Any

import numpy as np
from scipy.stats import binomtest

from adapt.data.collection import Collection
from adapt.nn.passes import outputs_of
from adapt.runs.run import Run


def measure_accuracy(run: Run, target: str | None, images: Collection) -> dict[str, Any]:
    """In float32, as the exported model computes. The rows of `confusion` are the true classes."""
    model, classes, domain = run.model, run.classes, run.model.blueprint.target_domain(target)
    logits = (
        outputs_of(model.network, model.blueprint.only(domain), images.inputs, np.arange(len(images))).logits
        + run.readouts[run.target_name(target)].prior_bias
    )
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
