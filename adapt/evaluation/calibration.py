"""Fit what turns a model's outputs into one target's answers: the temperature, drift and novelty."""

import math

import numpy as np
import torch
import torch.nn.functional as F
from scipy.optimize import brentq
from torch import Tensor

from adapt.evaluation.novelty import fit_novelty
from adapt.evaluation.observations import Observations
from adapt.nn.classifier import Outputs
from adapt.runs.run import Calibration
from adapt.tasks.single_label import SingleLabel

MOST_CONFIDENCE = 0.99
TEMPERATURES = 0.25, 20.0
WINDOW = 200
MOST_DIRECTIONS = 32
IMAGES_PER_DIRECTION = 8
NOISE_MULTIPLE = 8


def calibrate(evidence: Observations, accuracy: float) -> Calibration:
    target, model = evidence.target, evidence.target.model
    outputs = Outputs(*(each.to(model.algebra_device) for each in target.outputs))
    held_out = torch.from_numpy(np.isin(target.rows, target.domain.held_out)).to(model.algebra_device)
    novelty = fit_novelty(outputs, evidence.unknown.to(model.algebra_device), model.prototypes, held_out)
    temperature = fit_temperature(model.task, target.outputs.logits, accuracy)
    return Calibration(temperature, *fit_signature(outputs), target.assumptions.prior_bias, novelty)


def fit_temperature(task: SingleLabel, logits: Tensor, accuracy: float) -> Tensor:
    """The temperature at which the mean confidence equals the accuracy, within bounds."""

    def excess(log_temperature: float) -> float:
        confidence = task.confidence(logits, math.exp(log_temperature)).mean().item()
        return confidence - min(accuracy, MOST_CONFIDENCE)

    low, high = map(math.log, TEMPERATURES)
    found = low if excess(low) <= 0 else high if excess(high) >= 0 else brentq(excess, low, high)
    return torch.tensor(math.exp(found))


def fit_signature(target: Outputs) -> tuple[Tensor, Tensor, Tensor]:
    """An affine map that whitens the target's features, and the score above which traffic has drifted.

    The map is blind to the differences between class centres, so a new mix of classes does not move its mean.
    """
    features = target.features.double()
    predicted = F.one_hot(target.likeliest).to(features)
    mean, counts = features.mean(0), predicted.sum(0)
    centres = (predicted.T @ (features - mean))[counts > 0] / counts[counts > 0, None]
    class_directions = torch.linalg.svd(centres, full_matrices=False).Vh[
        : min(len(centres) - 1, len(mean) // 2)
    ]
    rest = features - mean
    rest = rest - rest @ class_directions.T @ class_directions

    _, lengths, directions = torch.linalg.svd(rest, full_matrices=False)
    count = min(
        MOST_DIRECTIONS, len(features) // IMAGES_PER_DIRECTION, int((lengths > 1e-2 * lengths[0]).sum())
    )
    weight = directions[:count] * (len(features) ** 0.5 / lengths[:count, None])
    # Without drift, the score is the sampling noise of the window's mean and of the mean fitted here.
    threshold = NOISE_MULTIPLE * (1 / WINDOW + 1 / len(features))
    return weight.float().cpu(), (-weight @ mean).float().cpu(), torch.tensor(threshold)
