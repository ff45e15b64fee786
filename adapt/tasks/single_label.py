"""Each image has exactly one class. A model's `task` is this object."""

from collections.abc import Callable, Sequence
from typing import ClassVar, TypeVar

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from adapt.images.datasets.labels import UNLABELLED
from adapt.tasks.losses import consistency_loss, diversity_loss, entropy_loss, mcc_loss, mec_loss
from adapt.tasks.scores import Scores

Array = TypeVar("Array", Tensor, np.ndarray)
# Of the logits of each view, the network's own first, and a log prior.
TargetLoss = Callable[[list[Tensor], Tensor | None], Tensor]


class SingleLabel:
    target_losses: ClassVar[dict[str, TargetLoss]] = {
        "mec": lambda views, log_prior: mec_loss(views[0], views[1], log_prior),
        "entropy": lambda views, _: entropy_loss(views[0]),
        "consistency": lambda views, _: consistency_loss(views[0], views[1]),
        "consistency-threshold": lambda views, _: consistency_loss(views[0], views[1], threshold=0.936),
        "mcc": lambda views, _: mcc_loss(views[0]),
    }
    diversity_loss = staticmethod(diversity_loss)
    balances_classes = True

    def labelled_loss(self, logits: Tensor, labels: Tensor, smoothing: float) -> Tensor:
        """Equation 6. An image without a label adds nothing, and still counts in the mean."""
        return F.cross_entropy(
            logits, labels, ignore_index=UNLABELLED, reduction="none", label_smoothing=smoothing
        ).mean()

    def log_prior(self, pseudo_labels: Tensor, weight: float, labels: Tensor | None) -> Tensor:
        """The pseudo-labels' say in the consensus. That of a labelled image is its label."""
        log_prior = weight * (pseudo_labels + 1e-3).log()
        if labels is None:
            return log_prior
        return log_prior + 1e4 * (labels[:, None] == torch.arange(log_prior.shape[1], device=labels.device))

    def prepare_head(self, bias: Tensor) -> None:
        """The classes start alike."""

    def chance(self, classes: int) -> float:
        """The score of guessing."""
        return 1 / classes

    def logits(self, probabilities: Tensor, floor: float) -> Tensor:
        """`floor` is for those that were rounded to 0."""
        return (probabilities + floor).log()

    def margins(self, logits: np.ndarray) -> np.ndarray:
        """[N]: by how much the first class leads the second."""
        ordered = np.sort(logits)
        return ordered[:, -1] - ordered[:, -2]

    def rivals(self, probabilities: Tensor) -> Tensor:
        """The chances of answers that exclude each other."""
        return probabilities

    def probabilities(self, logits: Tensor, temperature: Tensor | float = 1.0) -> Tensor:
        return (logits / temperature).softmax(1)

    def confidence(self, probabilities: np.ndarray, thresholds: Tensor | None = None) -> np.ndarray:
        """[N]: the probability that each decision is right."""
        return probabilities.max(1)

    def decide(self, scores: Array, thresholds: Tensor | None = None) -> Array:
        """From logits or probabilities [N, classes] to labels [N]."""
        return scores.argmax(1)

    def texts(self, classes: Sequence[str], decided: Array) -> list[str]:
        return [classes[number] for number in decided.tolist()]

    def hits(self, scores: np.ndarray, labels: np.ndarray) -> np.ndarray:
        """[N]: whether each decision is right."""
        return self.decide(scores) == labels

    def indicators(self, labels: Tensor, classes: int) -> Tensor:
        """[N, classes], with a 1 for each image's class."""
        return F.one_hot(labels, classes).float()

    def scores(
        self,
        classes: list[str],
        labels: np.ndarray,
        probabilities: np.ndarray,
        thresholds: Tensor | None = None,
    ) -> Scores:
        return Scores(classes, labels, self.decide(probabilities))
