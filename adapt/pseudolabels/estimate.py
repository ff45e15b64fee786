"""The estimate of a target, and the weights that follow from it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import torch
import torch.nn.functional as F
from torch import Tensor

from adapt.pseudolabels.correction import Correction
from adapt.pseudolabels.linear import relative, side_by_side
from adapt.pseudolabels.probe import Probe
from adapt.pseudolabels.propagation import NeighbourGraph, propagate_evenly, propagate_with_prior
from adapt.pseudolabels.shift import FrozenTarget, ShiftType, domain_gap, judge_shift

PRIOR_FLOOR = 0.1  # of an even share: a class that seems absent is neither switched off nor blown up
LEAST_GAP = 0.25
LABELS_THAT_DECIDE = 20  # the type of shift


@dataclass(frozen=True)
class Features:
    """Of one domain's images [N, D], as the network has them now, and the other voters see them."""

    current: Tensor
    pretrained: Tensor | None = None  # a CNN's own before training
    second: Tensor | None = None  # another frozen backbone's
    by_name: Tensor | None = None  # [N, classes], the likeness to each class's name

    @property
    def joined(self) -> Tensor:
        return self.current if self.pretrained is None else torch.cat([self.current, self.pretrained], 1)

    @property
    def views(self) -> list[Tensor]:
        return [self.joined] if self.second is None else [self.joined, self.second]


@dataclass(frozen=True)
class TargetEstimate:
    pseudo_labels: Tensor  # soft, [N, classes]
    domain_gap: float  # from 0 to 1, and the weight of the target loss
    tolerance: float = 0.0  # of unevenness in the prior; with 0, any is taken for real
    target_classes: tuple[int, ...] = ()  # the classes that the user says the target holds
    shift_type: ShiftType | None = None
    first_answers: dict[str, Tensor] = field(default_factory=dict)  # in a shared space, without any label

    def corrected(self, correction: Correction, labels: Tensor) -> "TargetEstimate":
        """`labels` [N] has the user's labels, and is negative elsewhere."""
        pseudo_labels = correction(labels.to(correction.whitened.device)).to(self.pseudo_labels.device)
        shift_type = self.shift_type
        if shift_type and (labels >= 0).sum() >= min(LABELS_THAT_DECIDE, len(labels)):
            shift_type = replace(shift_type, disagreement=0.0)
        return replace(self, pseudo_labels=pseudo_labels, domain_gap=correction.gap, shift_type=shift_type)

    def cpu(self) -> "TargetEstimate":
        answers = {name: each.cpu() for name, each in self.first_answers.items()}
        return replace(self, pseudo_labels=self.pseudo_labels.cpu(), first_answers=answers)

    @property
    def prior(self) -> Tensor:
        """Even, unless the pseudo-labels are more uneven than the tolerance.

        A network that confuses two classes also sees an uneven prior, and following that would make its
        mistake permanent. A class that is stated to be absent keeps an even share: it may come yet.
        """
        classes, trust = self.pseudo_labels.shape[1], self._label_shift if self.tolerance else 1
        found = F.normalize(class_prior(self._of_present) ** trust, p=1, dim=0)
        if not self.target_classes:
            return found
        prior = found.new_full((classes,), 1 / classes)
        prior[list(self.target_classes)] = found * len(self.target_classes) / classes
        return prior

    @property
    def evenness_weight(self) -> float:
        """Of the terms of the target loss that lean toward an even prior."""
        if (
            self.shift_type and not self.domain_gap
        ):  # the pseudo-labels are then little but the source's answers
            return 0.0
        return 1 - self._label_shift if self.tolerance else 1.0

    def importance(self, prior: Tensor) -> Tensor:
        """A weight for each image, so that the target as a whole has `prior` (Shimodaira, 2000)."""
        return self.pseudo_labels @ (prior / self.prior)

    def prior_bias(self, weight: float) -> Tensor:
        """What to add to the logits: logit adjustment (Menon et al., ICLR 2021)."""
        return weight * (self.prior * self.pseudo_labels.shape[1]).log()

    @property
    def _of_present(self) -> Tensor:
        return self.pseudo_labels[:, list(self.target_classes)] if self.target_classes else self.pseudo_labels

    @property
    def _label_shift(self) -> float:
        return label_shift(self._of_present, self.tolerance)


@dataclass(frozen=True)
class PseudoLabeller:
    classes: int
    alignment: float = 0.0
    tolerance: float = 0.0
    measures_gap: bool = False
    shared_space: bool = False  # both domains' features are on one scale, with no statistics per domain
    target_classes: tuple[int, ...] = ()

    def __call__(
        self, source: Features, labels: Tensor, target: Features, shift_type: ShiftType | None = None
    ) -> TargetEstimate:
        """In a shared space, the type of shift is judged too, unless it is given or classes are stated."""
        gap = self._gap(source, target) if self.measures_gap else 1.0
        known = F.one_hot(labels, self.classes).float()
        present = torch.tensor(self.target_classes or range(self.classes), device=labels.device)
        if not self.shared_space:
            found = self._evenly(source.joined, known[:, present], target.joined, gap)
            return self._estimate(found, present, gap)
        advised = FrozenTarget.seen_from(source.current, known, target.current)
        backbones = [advised]
        if source.second is not None and target.second is not None:
            backbones.append(FrozenTarget.seen_from(source.second, known, target.second))
            advised = advised.with_second_backbone(backbones[1])
        if source.by_name is not None and target.by_name is not None:
            advised = advised.with_class_names(source.by_name, known, target.by_name)
        votes = relative(advised.votes[:, present])
        found = propagate_with_prior(votes, advised.whitened, advised.graph, gap)
        estimate = self._estimate(found, present, gap)
        shifted = estimate.pseudo_labels
        if not self.target_classes:
            shift_type = shift_type or judge_shift(backbones, shifted)
            if not shift_type.adapts:
                # Only the prior is taken from these, and it leans on each type of shift by its probability.
                averaged = advised.answers.lerp(shifted, shift_type.domain_shift)
                estimate = replace(estimate, pseudo_labels=averaged, domain_gap=0.0)
        answers = {"adapted": estimate.pseudo_labels, "shifted": shifted, "unadapted": advised.soft_answers}
        return replace(estimate, shift_type=shift_type, first_answers=answers)

    def source_free(self, target: Features, logits: Tensor) -> TargetEstimate:
        """Where only a head is left of the source. A domain shift is then taken for granted.

        Its weights are the class centres, so its logits are the source's votes. A foundation model's features
        know no class, but they tell which images belong together, and so outvote its scattered mistakes.
        """
        present = torch.tensor(self.target_classes or range(self.classes), device=logits.device)
        white = side_by_side(target.views)
        found = propagate_with_prior(relative(logits[:, present]), white, NeighbourGraph(white), 1.0)
        return self._estimate(found, present, 1.0)

    def taught(self, probabilities: Tensor) -> TargetEstimate:
        """A teacher's predictions as they are, with the class prior that they give."""
        present = torch.zeros(self.classes)
        present[list(self.target_classes or range(self.classes))] = 1
        return TargetEstimate(
            F.normalize((probabilities + 1e-9) * present, p=1), 1.0, 0.0, self.target_classes
        )

    def correction(
        self, source: Features, labels: Tensor, target: Features, estimate: TargetEstimate
    ) -> Correction:
        """What turns any set of given labels into new pseudo-labels."""
        answers = list(estimate.first_answers.values()) or [estimate.pseudo_labels]
        gap = self._gap(source, target) if self.measures_gap else 1.0
        new = sorted(set(range(self.classes)) - set(labels.tolist()))
        probe = Probe(source.views, labels, target.views) if self.shared_space else None
        return Correction(target.views, answers, self.target_classes or range(self.classes), gap, new, probe)

    def _evenly(self, source: Tensor, known: Tensor, target: Tensor, gap: float) -> Tensor:
        if self.target_classes:
            source, known = source[known.any(1)], known[known.any(1)]
        pseudo_labels = propagate_evenly(source, known, target, gap, self.alignment)
        # A target that stays uneven under distribution alignment really is, and gets less of it.
        if self.alignment and self.tolerance and (shift := label_shift(pseudo_labels, self.tolerance)):
            return propagate_evenly(source, known, target, gap, self.alignment * (1 - shift))
        return pseudo_labels

    def _estimate(self, of_present: Tensor, present: Tensor, gap: float) -> TargetEstimate:
        pseudo_labels = of_present.new_zeros(len(of_present), self.classes).index_copy(1, present, of_present)
        return TargetEstimate(pseudo_labels, gap, self.tolerance, self.target_classes)

    def _gap(self, source: Features, target: Features) -> float:
        if source.pretrained is None or target.pretrained is None:
            return domain_gap(source.current, target.current)
        # Training mingles any two domains, so only the pretrained features tell whether there was a shift.
        return float(domain_gap(source.pretrained, target.pretrained) > LEAST_GAP)


def class_prior(pseudo_labels: Tensor) -> Tensor:
    prior = pseudo_labels.mean(0).clamp_min(PRIOR_FLOOR / pseudo_labels.shape[1])
    return prior / prior.sum()


def label_shift(pseudo_labels: Tensor, tolerance: float) -> float:
    """0 for a target whose unevenness is within `tolerance`, rising to 1 at half as much again.

    Unevenness is the prior's KL divergence from an even one, scaled so that a single class has 1.
    """
    prior, classes = class_prior(pseudo_labels), pseudo_labels.shape[1]
    unevenness = (prior @ (prior * classes).log()).item() / math.log(max(classes, 2))
    return min(max(2 * (unevenness / tolerance - 1), 0.0), 1.0)


def common_prior(priors: Sequence[Tensor]) -> Tensor:
    """The geometric mean of the targets' class prior and an even one."""
    return F.normalize(torch.stack(list(priors)).mean(0).sqrt(), p=1, dim=0)
