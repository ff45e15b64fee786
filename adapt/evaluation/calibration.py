"""Fit what turns a model's outputs into a target's answers: temperature, thresholds, drift and novelty."""

import math

import numpy as np
import torch
import torch.nn.functional as F
from scipy.optimize import brentq
from torch import Tensor

from adapt.evaluation.observations import Observations
from adapt.nn.classifier import Outputs
from adapt.nn.novelty import Novelty
from adapt.pseudolabels.linear import ridge
from adapt.runs.run import Calibration
from adapt.tasks.multi_label import Task

MOST_CONFIDENCE = 0.99
TEMPERATURES = 0.25, 20.0
LEAST_THRESHOLD = 0.2  # or a class that the target lacks would go to its likeliest images
WINDOW = 200
MOST_DIRECTIONS = 32
IMAGES_PER_DIRECTION = 8
NOISE_MULTIPLE = 8

FLAGGED = 0.05
LEAST_IMAGES = 8
FOLDS = 10
TOWARD_THE_CENTRE = 0.75  # a prototype is an image, moved this far toward the centre of its class
DEVIATION_FLOOR = 0.1  # of the mean one: a unit that the target leaves silent must not decide alone


def calibrate(evidence: Observations, accuracy: float) -> Calibration:
    target, model = evidence.target, evidence.target.model
    outputs = Outputs(*(each.to(model.algebra_device) for each in target.outputs))
    held_out = torch.from_numpy(np.isin(target.rows, target.domain.held_out)).to(model.algebra_device)
    novelty = fit_novelty(outputs, evidence.unknown.to(model.algebra_device), model.prototypes, held_out)
    if model.config.multi_label:
        own = evidence.measurement
        labelled = own and (torch.from_numpy(own.logits), torch.from_numpy(target.domain.truth(own.rows)))
        temperature, thresholds = fit_thresholds(target.outputs.logits, labelled)
    else:
        temperature, thresholds = fit_temperature(model.task, target.outputs.logits, accuracy), None
    return Calibration(
        temperature, *fit_signature(outputs), target.assumptions.prior_bias, novelty, thresholds
    )


def fit_thresholds(logits: Tensor, labelled: tuple[Tensor, Tensor] | None) -> tuple[Tensor, Tensor]:
    """The temperature, and for each class the threshold with the best expected F1 (Lipton et al., 2014).

    `logits` are the target's. `labelled` are logits and labels of images that the model has not learnt.
    """
    temperature, bias = _platt_scaling(*labelled) if labelled else (torch.ones(()), torch.zeros(()))
    ranked = (logits / temperature + bias).sigmoid().sort(0, descending=True).values
    half_f1 = ranked.cumsum(0) / (torch.arange(1, len(ranked) + 1)[:, None] + ranked.sum(0))
    return temperature, (half_f1.amax(0).clamp_min(LEAST_THRESHOLD).logit() - bias).sigmoid()


def _platt_scaling(logits: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
    """One temperature, and a bias for each class. Standard normal priors keep few labels from moving far."""
    values = torch.zeros(1 + logits.shape[1], requires_grad=True)
    optimizer = torch.optim.LBFGS([values], line_search_fn="strong_wolfe")

    def loss() -> Tensor:
        optimizer.zero_grad()
        scaled, known = logits / values[0].exp() + values[1:], (labels >= 0).float()
        total = F.binary_cross_entropy_with_logits(scaled, (labels > 0).float(), known, reduction="sum")
        (total := total + values.square().sum() / 2).backward()
        return total

    optimizer.step(loss)
    return values[0].detach().exp().clamp(*TEMPERATURES), values[1:].detach()


def fit_temperature(task: Task, logits: Tensor, accuracy: float) -> Tensor:
    """The temperature at which the mean confidence equals the accuracy, within bounds."""

    def excess(log_temperature: float) -> float:
        confidence = task.probabilities(logits, math.exp(log_temperature)).amax(1).mean().item()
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
    most = min(len(centres) - 1, len(mean) // 2)
    class_directions = torch.linalg.svd(centres, full_matrices=False).Vh[:most]
    rest = features - mean
    rest = rest - rest @ class_directions.T @ class_directions

    _, lengths, directions = torch.linalg.svd(rest, full_matrices=False)
    rank = int((lengths > 1e-2 * lengths[0]).sum())
    count = min(MOST_DIRECTIONS, len(features) // IMAGES_PER_DIRECTION, rank)
    weight = directions[:count] * (len(features) ** 0.5 / lengths[:count, None])
    # Without drift, the score is the sampling noise of the window's mean and of the mean fitted here.
    threshold = NOISE_MULTIPLE * (1 / WINDOW + 1 / len(features))
    return weight.float().cpu(), (-weight @ mean).float().cpu(), torch.tensor(threshold)


def fit_novelty(
    target: Outputs, unknown: Tensor, most_prototypes: int, held_out: Tensor | None = None
) -> Novelty | None:
    """Scaled so that one in twenty of the target's future images is above 1.

    None if too few images of known classes differ from each other.
    `unknown` marks the images of no known class, and `held_out` those that the features were not trained on.
    """
    distinct = np.sort(np.unique(target.features.cpu().numpy(), axis=0, return_index=True)[1]).tolist()
    features, predicted, unknown = (each[distinct] for each in (target.features, target.likeliest, unknown))
    if (~unknown).sum() < LEAST_IMAGES:
        return None
    count = max(most_prototypes, target.logits.shape[1])

    # An image lies near what was fitted to it, so the scale comes from images that a fit has left out.
    distances, likeness = features.new_zeros(2, len(features))
    folds = torch.where(unknown, unknown.cumsum(0), (~unknown).cumsum(0)) % FOLDS
    for fold in folds.unique().tolist():
        out = folds == fold
        fitted = _distance(features[~out & ~unknown], predicted[~out & ~unknown], count)
        distances[out] = fitted(features[out])
        if unknown[~out].any():
            z = features * fitted.scale + fitted.shift
            likeness[out] = z[out] @ _toward_unknown(z[~out], unknown[~out])
    if held_out is not None:
        distances = _as_if_held_out(distances, held_out[distinct], ~unknown)
    flagged = FLAGGED / 2 if unknown.any() else FLAGGED  # two scores then share it
    typical = distances[~unknown].median()
    spread = (_upper_quantile(distances[~unknown], flagged) - typical).clamp_min(1e-3)

    whole = _distance(features[~unknown], predicted[~unknown], count)
    tensors = {"scale": whole.scale / spread, "shift": whole.shift / spread, "offset": typical / spread}
    if unknown.any():
        # Halfway to the unknown images, or further if that would flag too many of the others.
        boundary = _upper_quantile(likeness[~unknown], flagged).clamp_min(0.5)
        weight = _toward_unknown(features * whole.scale + whole.shift, unknown)
        tensors["toward_unknown"] = weight * spread / boundary
    return Novelty(prototypes=whole.prototypes, **tensors).cpu()


def _distance(features: Tensor, predicted: Tensor, count: int) -> Novelty:
    deviation = features.std(0)
    scale = 1 / (deviation + DEVIATION_FLOOR * deviation.mean())
    z, members = (features - features.mean(0)) * scale, F.one_hot(predicted).float()
    centres = F.normalize(members, p=1, dim=0).T @ z
    # The classes take turns, so that a rare one has its prototypes too.
    chosen = (members.cumsum(0) * members).sum(1).argsort(stable=True)[:count]
    prototypes = F.normalize(z[chosen].lerp(centres[predicted[chosen]], TOWARD_THE_CENTRE))
    shift = -features.mean(0) * scale
    return Novelty(scale=scale, shift=shift, prototypes=prototypes, offset=scale.new_zeros(()))


def _as_if_held_out(distances: Tensor, held_out: Tensor, known: Tensor) -> Tensor:
    """A network draws its training images together. The held-out ones, too few for a quantile, say how far.

    The tail shrinks less than the mean, so the ratio of the means counts by its root.
    """
    unseen, seen = distances[known & held_out], distances[known & ~held_out]
    if min(len(unseen), len(seen)) < LEAST_IMAGES:
        return distances
    return torch.where(held_out, distances, distances * (unseen.mean() / seen.mean()).clamp_min(1).sqrt())


def _toward_unknown(z: Tensor, unknown: Tensor) -> Tensor:
    """Weights [D] that give the known images a mean of 0, and the unknown ones a mean of 1."""
    weight = ridge(z, F.one_hot(unknown.long(), 2).float(), 3.0)[:, 1]
    return weight / (z[unknown] @ weight).mean().clamp_min(1e-3)


def _upper_quantile(scores: Tensor, flagged: float) -> Tensor:
    """That of conformal prediction (Vovk et al., 2005), which allows for a small sample."""
    rank = min(math.ceil((1 - flagged) * (len(scores) + 1)), len(scores))
    return scores.kthvalue(rank).values
