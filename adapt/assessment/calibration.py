"""Fit what turns a model's outputs into one target's answers: the temperature, drift and novelty."""

import math

import numpy as np
import torch
from scipy.optimize import brentq
from torch import Tensor

from adapt.assessment.drift import fit_signature
from adapt.assessment.evidence import Evidence
from adapt.assessment.novelty import fit_novelty
from adapt.nn.classifier import Outputs
from adapt.runs.run import Calibration

MOST_CONFIDENCE = 0.99
TEMPERATURES = 0.25, 20.0


def calibrate(evidence: Evidence, accuracy: float) -> Calibration:
    target, model = evidence.target, evidence.target.model
    outputs = Outputs(*(each.to(model.algebra_device) for each in target.outputs))
    held_out = torch.from_numpy(np.isin(target.rows, target.domain.held_out)).to(model.algebra_device)
    novelty = fit_novelty(outputs, evidence.unknown.to(model.algebra_device), model.prototypes, held_out)
    temperature = fit_temperature(target.outputs.logits, accuracy)
    return Calibration(temperature, *fit_signature(outputs), target.assumptions.prior_bias, novelty)


def fit_temperature(logits: Tensor, accuracy: float) -> Tensor:
    """The temperature at which the mean confidence equals the accuracy, within bounds."""

    def excess(log_temperature: float) -> float:
        confidence = (logits / math.exp(log_temperature)).softmax(1).amax(1).mean().item()
        return confidence - min(accuracy, MOST_CONFIDENCE)

    low, high = map(math.log, TEMPERATURES)
    found = low if excess(low) <= 0 else high if excess(high) >= 0 else brentq(excess, low, high)
    return torch.tensor(math.exp(found))
