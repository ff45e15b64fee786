"""Describe a target by a few numbers per image, against which a server can compare its traffic."""

import torch
import torch.nn.functional as F
from torch import Tensor

from adapt.nn.classifier import Outputs

WINDOW = 200
MOST_DIRECTIONS = 32
IMAGES_PER_DIRECTION = 8
NOISE_MULTIPLE = 8


def fit_signature(target: Outputs) -> tuple[Tensor, Tensor, Tensor]:
    """An affine map that whitens the target's features, and the score above which traffic has drifted.

    The map is blind to the differences between class centres, so a new mix of classes does not move its mean.
    """
    features = target.features.double()
    predicted = F.one_hot(target.logits.argmax(1)).to(features)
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
