"""The estimate of a target, and the weights that follow from it."""

from dataclasses import dataclass
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor

from adapt.pseudolabels.domain_gap import domain_gap
from adapt.pseudolabels.label_shift import class_prior, label_shift
from adapt.pseudolabels.propagation import propagate_labels

LEAST_GAP = 0.25


@dataclass(frozen=True)
class Features:
    """Of one domain's images: as the network has them now [N, D], and maybe as it had them pretrained."""

    current: Tensor
    pretrained: Tensor | None = None

    @property
    def joined(self) -> Tensor:
        return self.current if self.pretrained is None else torch.cat([self.current, self.pretrained], 1)


@dataclass(frozen=True)
class TargetEstimate:
    pseudo_labels: Tensor  # soft, [N, classes]
    domain_gap: float  # from 0 to 1, and the weight of the target loss
    tolerance: float = 0.0  # of unevenness in the prior; with 0, any is taken for real

    @property
    def prior(self) -> Tensor:
        """Even, unless the pseudo-labels are more uneven than the tolerance.

        A network that confuses two classes also sees an uneven prior, and following that would make its
        mistake permanent.
        """
        trust = label_shift(self.pseudo_labels, self.tolerance) if self.tolerance else 1
        return F.normalize(class_prior(self.pseudo_labels) ** trust, p=1, dim=0)

    @property
    def evenness_weight(self) -> float:
        """Of the terms of the target loss that lean toward an even prior."""
        return 1 - label_shift(self.pseudo_labels, self.tolerance) if self.tolerance else 1.0

    def importance_weights(self, prior: Tensor) -> Tensor:
        """For each image, so that the target as a whole has `prior` (Shimodaira, 2000)."""
        return self.pseudo_labels @ (prior / self.prior)


@dataclass(frozen=True)
class PseudoLabeller:
    classes: int
    alignment: float = 0.0
    tolerance: float = 0.0
    measures_gap: bool = False

    def __call__(self, source: Features, labels: Tensor, target: Features) -> TargetEstimate:
        gap = self._gap(source, target) if self.measures_gap else 1.0
        propagate = partial(propagate_labels, source.joined, labels, target.joined, self.classes, gap)
        pseudo_labels = propagate(self.alignment)
        # A target that stays uneven under distribution alignment really is, and gets less of it.
        if self.alignment and self.tolerance and (shift := label_shift(pseudo_labels, self.tolerance)):
            pseudo_labels = propagate(self.alignment * (1 - shift))
        return TargetEstimate(pseudo_labels, gap, self.tolerance)

    def _gap(self, source: Features, target: Features) -> float:
        if source.pretrained is None or target.pretrained is None:
            return domain_gap(source.current, target.current)
        # Training mingles any two domains, so only the pretrained features tell whether there was a shift.
        return float(domain_gap(source.pretrained, target.pretrained) > LEAST_GAP)
