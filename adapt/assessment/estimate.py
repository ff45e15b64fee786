"""Estimate the accuracy on a target without its labels, and make the confidence say the same."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import torch
from scipy.optimize import brentq
from sklearn.metrics.cluster import contingency_matrix
from torch import Tensor

from adapt.assessment.evidence import Estimate, Evidence
from adapt.assessment.scores import cluster

MARGIN_FLOOR = 0.005
UPWARD_SHARE = 1 / 3  # the checks often pass a mistake, and seldom object to a right answer
CLUSTERS_PER_CLASS = 2
MOST_CONFIDENCE = 0.99  # the checks are too coarse to vouch for more
TEMPERATURES = 0.25, 20.0


class Fit(NamedTuple):
    errors_per_doubt: float
    margin: float


FIT = Fit(errors_per_doubt=1.7, margin=0.64)  # from benchmarks.assessment


def measure_signals(evidence: Evidence) -> dict[str, float]:
    """Shares from 0 to 1 that rise with the accuracy. The last two are kept for comparison only."""
    probabilities, (source_logits, labels) = evidence.target.logits.softmax(1), evidence.source.unseen()
    confidence, predicted = probabilities.max(1)
    source_error = (source_logits.argmax(1) != labels).float().mean()
    # ATC (Garg et al., ICLR 2022): the threshold that as many source images fall below as are wrong.
    threshold = source_logits.softmax(1).amax(1).quantile(source_error)
    clusters = cluster(evidence.target.features, CLUSTERS_PER_CLASS * probabilities.shape[1])
    signals = {
        "above_threshold": (confidence >= threshold).float().mean(),
        "view_agreement": (evidence.augmented.argmax(1) == predicted[: len(evidence.augmented)])
        .float()
        .mean(),
        "cluster_purity": contingency_matrix(predicted.numpy(), clusters).max(0).sum() / len(predicted),
        "mean_confidence": confidence.mean(),
        "nuclear_norm": torch.linalg.matrix_norm(probabilities, "nuc") / probabilities.numel() ** 0.5,
    }
    return {name: float(value) for name, value in signals.items()}


def doubt(signals: Mapping[str, float]) -> float:
    """The share of images that the three checks object to, on average."""
    return 1 - (signals["above_threshold"] + signals["view_agreement"] + signals["cluster_purity"]) / 3


def estimate_accuracy(signals: Mapping[str, float], classes: int, fit: Fit = FIT) -> Estimate:
    """Some mistakes pass every check, so the errors outnumber the doubts. The range widens with them."""
    error = min(fit.errors_per_doubt * doubt(signals), 1 - 1 / classes)
    margin = fit.margin * math.sqrt(error + MARGIN_FLOOR)
    return Estimate(1 - error, max(0.0, 1 - error - margin), min(1.0, 1 - error + UPWARD_SHARE * margin))


def fit_temperature(logits: Tensor, accuracy: float) -> Tensor:
    """The temperature at which the mean confidence equals the accuracy, within bounds."""

    def excess(log_temperature: float) -> float:
        return (logits / math.exp(log_temperature)).softmax(1).amax(1).mean().item() - min(
            accuracy, MOST_CONFIDENCE
        )

    low, high = map(math.log, TEMPERATURES)
    found = low if excess(low) <= 0 else high if excess(high) >= 0 else brentq(excess, low, high, xtol=1e-4)
    return torch.tensor(math.exp(found))
