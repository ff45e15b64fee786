"""The record that passes from one stage of the pipeline to the next."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from lightning_fabric import Fabric
from torch import Tensor

from adapt.config import Settings
from adapt.config.groups import Optimisation
from adapt.config.recipes import BUDGET_PASSES, METHODS, Method
from adapt.data.domains import Data
from adapt.distributed import process_count
from adapt.evaluation.observations import Assumptions
from adapt.nn.classifier import Classifier
from adapt.pseudolabels.correction import Correction
from adapt.pseudolabels.estimate import TargetEstimate


@dataclass(frozen=True)
class PseudoLabels:
    """Of some rows of one target."""

    rows: np.ndarray
    estimate: TargetEstimate
    correction: Correction | None = None  # what turns any set of given labels into a new estimate


class Clock(NamedTuple):
    """For a run that has been given minutes."""

    ends: float  # the time by which the model must be fitted
    after_a_round: float  # the seconds that follow a round of training, such as those for new features


@dataclass(frozen=True)
class State:
    model: Classifier
    data: Data
    settings: Settings
    steps: int
    fabric: Fabric
    pseudo_labels: tuple[PseudoLabels, ...] = ()  # for each target, if the method uses any
    refresh_seconds: float = 0.0  # what they took
    clock: Clock | None = None

    @property
    def method(self) -> Method:
        name = self.settings.method
        return METHODS["dwt-mec-mt" if name == "dwt-mec" and self.settings.teacher_decay else name]

    @property
    def target_classes(self) -> tuple[int, ...]:
        return tuple(sorted(map(self.model.config.classes.index, self.settings.target_classes)))

    @property
    def images_per_step(self) -> int:
        return self.settings.batch_size * self.fabric.world_size

    @property
    def interval(self) -> int:
        """The steps between two refreshes. Without pseudo-labels, it is one pass over the largest domain."""
        largest = max(len(domain.training) for domain in self.data.domains)
        return self.settings.refresh_steps or math.ceil(largest / self.images_per_step)

    def adapts(self, target: int) -> bool:
        """False for an unlabelled target that label shift explains: it keeps the source's statistics."""
        shift_type = self.pseudo_labels[target].estimate.shift_type if self.pseudo_labels else None
        return shift_type is None or shift_type.adapts or self.data.targets[target].has_labels

    def prior_bias(self, target: int) -> Tensor:
        if not self.pseudo_labels:
            return torch.zeros(len(self.model.config.classes))
        return self.pseudo_labels[target].estimate.prior_bias(self.settings.prior_weight)

    def assumptions(self) -> list[Assumptions]:
        """For each target."""
        found = []
        for target in range(len(self.data.targets)):
            shift = self.pseudo_labels[target].estimate.shift_type if self.pseudo_labels else None
            ambiguity = shift.disagreement if shift and shift.ambiguous else 0.0
            label_shift = shift is not None and not shift.adapts
            found.append(Assumptions(self.prior_bias(target), self.target_classes, label_shift, ambiguity))
        return found


def budget(settings: Optimisation, kind: type[Classifier], device: torch.device, sizes: list[int]) -> int:
    images_per_step = settings.batch_size * process_count()
    if settings.steps:
        return settings.steps
    if settings.epochs:
        return math.ceil(settings.epochs * min(sizes) / images_per_step)
    least, most = kind.usual_steps(device)
    return min(max(least, round(BUDGET_PASSES * max(sizes) // images_per_step, -2)), most)
