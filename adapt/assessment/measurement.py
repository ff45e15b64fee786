"""The accuracy that a labelled random sample shows, and what the labels were worth."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from adapt.assessment.evidence import Estimate, Evidence

LEAST_MEASURED = 20
Z = 1.959964  # for 95%


class Measurement(NamedTuple):
    estimate: Estimate
    images: int
    accuracies: dict[str, float]  # on those images: "unadapted" and "adapted" where known, and "with_labels"


def attach_measurements(evidence: Sequence[Evidence], measurements: Sequence[Measurement | None]) -> None:
    for each, measurement in zip(evidence, measurements, strict=True):
        if measurement:
            each.measured = measurement.estimate
            each.worth = {"images": measurement.images} | measurement.accuracies


def measured(hits: np.ndarray, hints: np.ndarray | None = None, mean_hint: float = 0.0) -> Estimate:
    """Wilson's 95% interval, narrowed by prediction-powered inference (Angelopoulos et al., 2023, PPI++).

    `hints` foretell the `hits`, and `mean_hint` is their mean over the whole target. They must owe nothing
    to any label, or the sample's would not be like the others'.
    """
    accuracy, count = float(hits.mean()), float(len(hits))
    if hints is not None and hits.std() > 0 and hints.std() > 1e-6:
        correlation = float(np.corrcoef(hits, hints)[0, 1])
        # Adjusted for the fit, and at most halved: a few errors can line up with the hints by chance.
        unexplained = max(0.5, (1 - correlation**2) * (count - 1) / (count - 2))
        if correlation > 0 and unexplained < 1:
            slope = correlation * hits.std() / hints.std()
            accuracy = float(np.clip(accuracy + slope * (mean_hint - hints.mean()), 0, 1))
            count /= unexplained
    return wilson(accuracy, count)


def wilson(accuracy: float, count: float) -> Estimate:
    centre = (accuracy * count + Z**2 / 2) / (count + Z**2)
    margin = Z * math.sqrt(accuracy * (1 - accuracy) * count + Z**2 / 4) / (count + Z**2)
    return Estimate(
        accuracy, max(0.0, min(accuracy, centre - margin)), min(1.0, max(accuracy, centre + margin))
    )
