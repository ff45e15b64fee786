"""An image has any number of classes. Its labels are [classes]: 1, 0, or -1 where that is unknown."""

from collections.abc import Sequence
from typing import ClassVar

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from adapt.images.datasets.label_sets import set_text
from adapt.tasks.losses import binary_mec_loss, consistency_loss, entropy_loss
from adapt.tasks.precision import SetScores
from adapt.tasks.single_label import Array, SingleLabel, TargetLoss


def _yes_or_no(logits: Tensor) -> Tensor:
    """[N × classes, 2]: each class of each image, as a choice between two."""
    return F.pad(logits.reshape(-1, 1), (1, 0))


class MultiLabel:
    target_losses: ClassVar[dict[str, TargetLoss]] = {
        "mec": lambda views, log_prior: binary_mec_loss(views[0], views[1], log_prior),
        "entropy": lambda views, _: entropy_loss(_yes_or_no(views[0])),
        "consistency": lambda views, _: consistency_loss(_yes_or_no(views[0]), _yes_or_no(views[1])),
        "consistency-threshold": lambda views, _: consistency_loss(
            _yes_or_no(views[0]), _yes_or_no(views[1]), threshold=0.936
        ),
    }
    balances_classes = False  # no drawing of images evens out classes that come together

    def __init__(self, shares: Sequence[float] | None = None) -> None:
        """`shares` are those of the source's images that have each class, if they are known."""
        self.shares = shares

    def diversity_loss(self, logits: Tensor, shares: Tensor) -> Tensor:
        """The pseudo-labels hold each class to its share."""
        return logits.new_zeros(())

    def labelled_loss(self, logits: Tensor, labels: Tensor, smoothing: float) -> Tensor:
        """Binary cross-entropy. What is unknown adds nothing, and still counts in the mean."""
        wanted = (labels > 0) * (1 - smoothing) + smoothing / logits.shape[1]
        return F.binary_cross_entropy_with_logits(logits, wanted, (labels >= 0).to(logits.dtype))

    def log_prior(self, pseudo_labels: Tensor, weight: float, labels: Tensor | None) -> Tensor:
        log_odds = pseudo_labels.logit(1e-3)
        return log_odds if labels is None else torch.where(labels < 0, log_odds, 1e4 * (2 * labels - 1))

    def prepare_head(self, bias: Tensor) -> None:
        """Each class starts at its share, or the first steps would all go to saying no (Lin et al., 2017)."""
        if self.shares:
            bias.data.copy_(torch.tensor(self.shares).logit(1e-4))

    def chance(self, classes: int) -> float:
        """The score of guessing."""
        return float(np.mean(self.shares or 1 / classes))

    def probabilities(self, logits: Tensor, temperature: Tensor | float = 1.0) -> Tensor:
        return (logits / temperature).sigmoid()

    def logits(self, probabilities: Tensor, floor: float) -> Tensor:
        return (probabilities + floor).log() - (1 - probabilities + floor).log()

    def confidence(self, probabilities: np.ndarray, thresholds: Tensor | None = None) -> np.ndarray:
        """[N]: the probability of each image's least sure yes or no."""
        is_given = probabilities >= (0.5 if thresholds is None else thresholds.numpy())
        return np.where(is_given, probabilities, 1 - probabilities).min(1)

    def margins(self, logits: np.ndarray) -> np.ndarray:
        return np.abs(logits).mean(1)

    def rivals(self, probabilities: Tensor) -> Tensor:
        """[N, 2]: the chances of a class's likelier answer and of the other, on average."""
        doubt = probabilities.minimum(1 - probabilities).mean(1)
        return torch.stack([1 - doubt, doubt], 1)

    def decide(self, scores: Array, thresholds: Tensor | None = None) -> Array:
        """[N, classes], from logits, or from probabilities and their thresholds."""
        if thresholds is None:
            return scores >= 0
        return scores >= (thresholds if isinstance(scores, Tensor) else thresholds.numpy())

    def texts(self, classes: Sequence[str], decided: Array) -> list[str]:
        return [set_text(classes, each) for each in np.asarray(decided)]

    def hits(self, scores: np.ndarray, labels: np.ndarray) -> np.ndarray:
        """[N, classes, 2]. An average precision ranks the images, so each keeps its labels and its scores."""
        return np.stack([labels, scores], 2)

    def indicators(self, labels: Tensor, classes: int) -> Tensor:
        """An imported head has one row for each class in place of images."""
        return (labels > 0 if labels.ndim > 1 else F.one_hot(labels, classes)).float()

    def scores(
        self, classes: list[str], labels: np.ndarray, probabilities: np.ndarray, thresholds: Tensor | None
    ) -> SetScores:
        return SetScores(classes, labels, probabilities, self.decide(probabilities, thresholds))


Task = SingleLabel | MultiLabel
