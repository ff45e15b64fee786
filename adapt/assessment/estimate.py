"""Estimate the accuracy on a target without its labels, and make the confidence say the same."""

import math
from collections.abc import Mapping
from statistics import fmean
from typing import NamedTuple

import torch
from scipy.optimize import brentq
from torch import Tensor

from adapt.assessment.evidence import Estimate
from adapt.assessment.witnesses import Testimony

SMOOTHING = 0.05  # of a share, before its log odds are taken
MOST_CONFIDENCE = 0.99  # the witnesses are too coarse to vouch for more
TEMPERATURES = 0.25, 20.0


class Fit(NamedTuple):
    """A logistic regression on the signals' log odds, and how far its range reaches to either side."""

    intercept: float
    weights: dict[str, float]
    margin: float


# From benchmarks.assessment
FITS = {
    "frozen, advised": Fit(0.16, {"vouched": 0.56, "consensus": 1.67}, 0.18),
    "frozen": Fit(1.16, {"vouched": 0.87, "supported": 0.42, "separability": -0.38}, 0.2),
    "trained, advised": Fit(0.0, {"second_opinion": 1.2}, 0.26),  # about the agreement itself
    "trained": Fit(-0.74, {"coherent": 1.77, "vouched": 0.56}, 0.59),
}


def measure_signals(testimony: Testimony) -> dict[str, float]:
    """Shares from 0 to 1. All but `possible` are of the images whose predicted class the target may hold."""

    def share(marks: Tensor, among: Tensor | bool = True) -> float:
        return marks[testimony.possible & among].float().mean().nan_to_num().item()

    supported = testimony.by_centres == testimony.predicted
    signals = {
        "possible": testimony.possible.float().mean().item(),
        "coherent": (share(testimony.coherent) + share(testimony.clustered)) / 2,
        "supported": share(supported),
        "vouched": share(supported & testimony.coherent),
        "separability": testimony.separability,
    }
    if opinions := testimony.opinions:
        agreements = [share(each.answers == testimony.predicted, each.answers >= 0) for each in opinions]
        signals["second_opinion"] = fmean(agreements, [each.weight for each in opinions])
        # Two backbones can fall for the same one class, and the centres seldom do.
        signals["consensus"] = (2 * signals["second_opinion"] + signals["supported"]) / 3
    return signals


def panel_of(signals: Mapping[str, float], frozen: bool) -> str:
    """Which of the `FITS` is for the witnesses that were heard."""
    return ("frozen" if frozen else "trained") + ", advised" * ("second_opinion" in signals)


def log_odds(share: float) -> float:
    return math.log((share + SMOOTHING) / (1 - share + SMOOTHING))


def spread(accuracy: float) -> float:
    """1 at a half, and 0.7 at either end, where a share varies less."""
    return math.sqrt(0.5 + 2 * accuracy * (1 - accuracy))


def estimate_accuracy(signals: Mapping[str, float], fit: Fit) -> Estimate:
    odds = fit.intercept + sum(weight * log_odds(signals[name]) for name, weight in fit.weights.items())
    accuracy = min(1 / (1 + math.exp(-odds)), MOST_CONFIDENCE)
    margin = fit.margin * spread(accuracy)
    bounds = max(0.0, accuracy - margin), min(1.0, accuracy + margin)
    return Estimate(*(signals["possible"] * each for each in (accuracy, *bounds)))


def fit_temperature(logits: Tensor, accuracy: float) -> Tensor:
    """The temperature at which the mean confidence equals the accuracy, within bounds."""

    def excess(log_temperature: float) -> float:
        return (logits / math.exp(log_temperature)).softmax(1).amax(1).mean().item() - min(
            accuracy, MOST_CONFIDENCE
        )

    low, high = map(math.log, TEMPERATURES)
    found = low if excess(low) <= 0 else high if excess(high) >= 0 else brentq(excess, low, high, xtol=1e-4)
    return torch.tensor(math.exp(found))
