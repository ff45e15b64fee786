"""Score a model against labels. Nothing here feeds back into training."""

from typing import Any

import numpy as np
from scipy.stats import binomtest

from adapt.data.collection import Collection
from adapt.nn.classifier import Classifier
from adapt.nn.passes import outputs_of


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
