"""Linear classifiers in closed form, and ways to put features and votes on one scale."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor


def narrowed(features: Tensor) -> Tensor:
    """Rows [N, min(N, D)] with the same inner products, which are all that `ridge` and `whitened` need."""
    if len(features) >= features.shape[1]:
        return features
    products = (features @ features.T).double()
    jitter = 1e-5 * products.diagonal().mean() + 1e-12  # for duplicate images
    return torch.linalg.cholesky_ex(_plus_identity(products, jitter)).L.float()


def ridge(features: Tensor, classes: Tensor, strength: float = 1) -> Tensor:
    """Weights [D, classes] of a least-squares classifier in which all classes count alike."""
    weights = _balancing(classes)
    rows, wanted = weights.sqrt() * (features - (weights * features).sum(0)), weights.sqrt() * classes
    if len(rows) >= rows.shape[1]:
        return torch.linalg.solve(_plus_identity(rows.T @ rows, strength), rows.T @ wanted)
    return rows.T @ torch.linalg.solve(_plus_identity(rows @ rows.T, strength), wanted)


def discriminant(features: Tensor, classes: Tensor, strength: float) -> Tensor:
    """Weights [D, classes] of linear discriminant analysis with a shrunk covariance (Friedman, 1989)."""
    centres = F.normalize(classes, p=1, dim=0).T @ features
    rows = _balancing(classes).sqrt() * (features - classes @ centres)
    return torch.linalg.solve(_plus_identity(rows.T @ rows, strength), centres.T)


def whitened(features: Tensor, width: int) -> Tensor:
    """Centred, and with the strongest directions damped, which often hold style rather than class.

    The covariance is shrunk toward the mean variance of the `width` features before any narrowing.
    """
    centred = features - features.mean(0)
    covariance = (centred.T @ centred).double() / len(centred)
    shrunk = _plus_identity(covariance, covariance.diagonal().sum() / width + 1e-12)
    factor = torch.linalg.cholesky_ex(shrunk).L
    return torch.linalg.solve_triangular(factor.float(), centred.T, upper=False).T


def class_centres(values: Tensor, pseudo_labels: Tensor) -> Tensor:
    """[classes, D]. One more image at the origin keeps the centre of an empty class there."""
    return pseudo_labels.T @ values / (pseudo_labels.sum(0)[:, None] + 1)


def _balancing(classes: Tensor) -> Tensor:
    """A weight for each image [N, 1], so that all classes count alike."""
    return F.normalize((classes / classes.sum(0).clamp_min(1)).sum(1, keepdim=True), p=1, dim=0)


def _plus_identity(matrix: Tensor, amount: Tensor | float) -> Tensor:
    return matrix + amount * torch.eye(len(matrix), dtype=matrix.dtype, device=matrix.device)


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


def side_by_side(views: Sequence[Tensor]) -> Tensor:
    """Features [N, D] of several backbones, each whitened, and all with the same weight."""
    each = [whitened(narrowed(standardised(view)), view.shape[1]) for view in views]
    return torch.cat([own / (own.norm() + 1e-12) for own in each], 1)
