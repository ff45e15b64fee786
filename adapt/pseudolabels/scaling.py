"""Ways to put features and votes on one scale."""

import torch.nn.functional as F
from torch import Tensor


def standardised(values: Tensor, by: Tensor | None = None) -> Tensor:
    """By their own mean and deviation, or by those of other values."""
    by = values if by is None else by
    return (values - by.mean(0)) / _floored(by.std(0, correction=0))


def on_source_scale(source: Tensor, known: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
    """Both, standardised as a source would be whose classes all count alike. `known` is one-hot."""
    weights = F.normalize(F.normalize(known, p=1, dim=0).sum(1), p=1, dim=0)
    origin = weights @ source
    scale = _floored((weights @ (source - origin).square()).sqrt())
    return (source - origin) / scale, (target - origin) / scale


def scaled(votes: Tensor) -> Tensor:
    return votes / (votes.std(correction=0) + 1e-12)


def relative(votes: Tensor) -> Tensor:
    """Votes [N, classes], without what all images or all classes have in common."""
    centred = votes - votes.mean(0)
    return scaled(centred - centred.mean(1, keepdim=True))


def _floored(deviation: Tensor) -> Tensor:
    """Dividing by it does not blow a silent feature up into noise."""
    return deviation + 1e-3 * deviation.mean() + 1e-12
