"""Each image has exactly one class. A model's `task` is this object."""

from collections.abc import Callable
from typing import ClassVar, TypeVar

import numpy as np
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

    def labelled_loss(self, logits: Tensor, labels: Tensor, smoothing: float) -> Tensor:
        """Equation 6. An image without a label adds nothing, and still counts in the mean."""
        return F.cross_entropy(
            logits, labels, ignore_index=UNLABELLED, reduction="none", label_smoothing=smoothing
        ).mean()

    def probabilities(self, logits: Tensor, temperature: Tensor | float = 1.0) -> Tensor:
        return (logits / temperature).softmax(1)

    def confidence(self, logits: Tensor, temperature: Tensor | float = 1.0) -> Tensor:
        """[N]: the probability that each decision is right."""
        return self.probabilities(logits, temperature).amax(1)

    def decide(self, scores: Array) -> Array:
        """From logits or probabilities [N, classes] to labels [N]."""
        return scores.argmax(1)

    def hits(self, scores: Array, labels: Array) -> Array:
        """[N]: whether each decision is right."""
        return self.decide(scores) == labels

    def indicators(self, labels: Tensor, classes: int) -> Tensor:
        """[N, classes], with a 1 for each image's class."""
        return F.one_hot(labels, classes).float()

    def scores(self, classes: list[str], labels: np.ndarray, probabilities: np.ndarray) -> Scores:
        return Scores(classes, labels, self.decide(probabilities))
