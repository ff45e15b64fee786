"""Estimate the accuracy on a target without its labels, and make the confidence say the same."""

import math
from typing import NamedTuple

import torch
from scipy.optimize import brentq
from torch import Tensor

from adapt.assessment.evidence import Evidence

TEMPERATURES = 0.25, 20.0


class Estimate(NamedTuple):
    accuracy: float
    low: float
    high: float


def estimate_accuracy(evidence: Evidence) -> Estimate:
    a = evidence.target.logits.softmax(1).amax(1).mean().item()
    return Estimate(a, max(0, a - 0.1), min(1, a + 0.1))


def fit_temperature(logits: Tensor, accuracy: float) -> Tensor:
    """The temperature at which the mean confidence equals the accuracy, within bounds."""

    def excess(log_temperature: float) -> float:
        return (logits / math.exp(log_temperature)).softmax(1).amax(1).mean().item() - accuracy

    low, high = map(math.log, TEMPERATURES)
    found = low if excess(low) <= 0 else high if excess(high) >= 0 else brentq(excess, low, high, xtol=1e-4)
    return torch.tensor(math.exp(found))
