"""What a fitted model makes of some images of one target."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from adapt.data.domains import Domain
from adapt.nn.classifier import Classifier, Outputs


class Assumptions(NamedTuple):
    """What adapting took a target to be."""

    prior_bias: Tensor  # added to the logits
    target_classes: tuple[int, ...] = ()  # the classes that the user says it holds
    label_shift: bool = False  # whether it differs from the source mainly in its mix of classes
    ambiguity: float = 0.0  # if the type of shift is in doubt, the share of the answers that depend on it

    @property
    def is_narrow(self) -> bool:
        """Whether it may hold few of the classes."""
        return bool(self.target_classes) or self.label_shift


@dataclass(frozen=True)
class Predictions:
    model: Classifier
    domain: Domain
    assumptions: Assumptions
    rows: np.ndarray
    outputs: Outputs  # on the CPU, with the prior's bias in the logits

    @classmethod
    def of(cls, model: Classifier, domain: Domain, assumptions: Assumptions, rows: np.ndarray) -> Self:
        features, logits = domain.outputs(model, rows)
        return cls(model, domain, assumptions, rows, Outputs(features, logits + assumptions.prior_bias))

    def including(self, wanted: np.ndarray) -> Self:
        """With those of the wanted rows that these lack, at the end."""
        if not len(more := np.setdiff1d(wanted, self.rows)):
            return self
        added = self.of(self.model, self.domain, self.assumptions, more).outputs
        joined = Outputs(*(torch.cat(pair) for pair in zip(self.outputs, added, strict=True)))
        return replace(self, rows=np.concatenate([self.rows, more]), outputs=joined)
