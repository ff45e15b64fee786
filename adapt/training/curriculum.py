"""What training sees between two refreshes of the pseudo-labels: which images, and with which weights.

Statistics per domain align two domains only if both have the same class prior. So where pseudo-labels
give the target's, both sides are drawn toward a common one.
"""

import math
import time
from dataclasses import dataclass, field, replace

import numpy as np
import torch
import torch.nn.functional as F
from lightning_fabric import Fabric
from torch import Tensor

from adapt.assessment.measurement import LEAST_MEASURED
from adapt.config import Settings
from adapt.data.batches import Batches
from adapt.data.domains import UNLABELLED, Domain
from adapt.data.pools import Pool
from adapt.data.stand_ins import with_stand_ins
from adapt.nn.classifier import Blueprint, Network
from adapt.nn.convert import copy_statistics
from adapt.nn.passes import outputs_of
from adapt.pseudolabels.correction import Correction
from adapt.pseudolabels.estimate import Features, PseudoLabeller, TargetEstimate
from adapt.pseudolabels.explanation import Explanation
from adapt.pseudolabels.label_shift import common_prior
from adapt.pseudolabels.scaling import power_normalised
from adapt.recipes import METHODS
from adapt.training.pretrained_features import PretrainedFeatures
from adapt.training.statistics import estimate_statistics

MOST_PSEUDO_LABELLED = 4096
LEAST_OF_THE_SOURCE = 512


@dataclass
class Curriculum:
    blueprint: Blueprint
    settings: Settings
    sources: list[Domain]
    targets: list[Domain]
    fabric: Fabric
    pretrained: PretrainedFeatures | None = None
    names: Tensor | None = None  # [classes, D], from a text tower
    estimates: list[tuple[np.ndarray, TargetEstimate]] = field(default_factory=list)  # with their rows
    explanations: list[Explanation | None] = field(init=False)  # of each target; the first one stands
    refresh_seconds: float = 0.0  # what the last one took
    withheld: list[np.ndarray] = field(default_factory=list)  # each target's rows whose labels only measure
    corrections: dict[int, Correction] = field(default_factory=dict)  # by target, in the first process

    def __post_init__(self) -> None:
        self.explanations = [None] * len(self.targets)
        self.withheld = self.withheld or [to_withhold(each, self.blueprint.frozen) for each in self.targets]

    @property
    def stated(self) -> tuple[int, ...]:
        return tuple(sorted(map(self.blueprint.classes.index, self.settings.target_classes)))

    @property
    def has_labels(self) -> bool:
        return any(len(domain.labelled) for domain in self.targets)

    @property
    def interval(self) -> int:
        """In steps. Without pseudo-labels, it is one pass over the largest domain."""
        largest = max(len(domain.training) for domain in self.sources + self.targets)
        return self.settings.refresh_steps or math.ceil(largest / self._images_per_step)

    def batches(self, number: int) -> Batches:
        """Those of the interval with this number."""
        sources, targets, prior = self._pools()
        shape = self.interval, self.fabric.world_size, self.settings.batch_size
        used = targets if METHODS[self.settings.method].loss else []
        sources, used = ([pool.with_mirror_images() for pool in pools] for pools in (sources, used))
        return Batches(sources, used, prior, shape, seed=[self.settings.seed, number])

    def refresh(
        self,
        network: Network,
        number: int,
        source: tuple[Tensor, Tensor] | None = None,
        most: int = MOST_PSEUDO_LABELLED,
    ) -> None:
        """Pseudo-label the targets for an interval. `source` is features and labels, if at hand."""
        began, found = time.monotonic(), []
        random, device = np.random.default_rng([self.settings.seed, number, 1]), self.fabric.device
        if self.fabric.is_global_zero and self._is_taught(number):
            found = [self._taught(domain, random) for domain in self.targets]
        elif self.fabric.is_global_zero:
            if source:
                features, labels = Features(self._scaled(source[0].to(device))), source[1]
            else:
                features, labels = self._source_features(network, random)
            labels = labels.to(device)
            labeller, count = self._pseudo_labeller, min(most, self.interval * self._images_per_step)
            for position, domain in enumerate(self.targets):
                rows = _answered_first(domain, random.permutation(domain.training), count)
                target = self.features(network, [(domain, rows)])
                estimate = labeller(features, labels, target, self.explanations[position])
                if len(domain.labelled):
                    self.corrections[position] = labeller.correction(features, target, estimate)
                elif (known := labeller.of_known_classes(features, labels, target, estimate)) is not None:
                    rows = rows[known.cpu().numpy() | (domain.given[rows] != UNLABELLED)]
                    target = self.features(network, [(domain, rows)])
                    estimate = labeller(features, labels, target, estimate.explanation)
                found.append((rows, estimate.cpu()))
        self._correct(found)
        self.refresh_seconds = time.monotonic() - began

    def withholding(self, withheld: list[np.ndarray]) -> "Curriculum":
        """As it would be after this refresh, if those rows of each target had no labels."""
        other = replace(self, withheld=withheld)
        other._correct(self.estimates)
        return other

    def fit_statistics(self, network: Network, count: int) -> None:
        """Estimate each domain's statistics afresh, on unaugmented images with the common prior."""
        method, (sources, targets, _) = METHODS[self.settings.method], self._pools()
        if not method.statistics_per_domain:
            estimate_statistics(network, self.blueprint, 0, sources, count, self.fabric)
            copy_statistics(network, 0, to=slice(None))
            sources = []
        for pool in sources + (targets if method.fits_target_statistics else []):
            estimate_statistics(network, self.blueprint, pool.domain.number, [pool], count, self.fabric)
        for position, domain in enumerate(self.targets):
            if not self.adapts(position):
                copy_statistics(network, 0, to=slice(domain.number, domain.number + 1))

    def adapts(self, target: int) -> bool:
        """False for an unlabelled target that label shift explains: it keeps the source's statistics."""
        explanation = self.explanations[target]
        return explanation is None or explanation.adapts or len(self.targets[target].labelled) > 0

    def prior_biases(self) -> list[Tensor]:
        biases = [estimate.prior_bias(self.settings.prior_weight) for _, estimate in self.estimates]
        return biases or [torch.zeros(len(self.blueprint.classes))] * len(self.targets)

    def state_dict(self) -> dict[str, Tensor]:
        """The keys are part of the checkpoint's format."""
        state = {}
        for position, (rows, estimate) in enumerate(self.estimates):
            state[f"rows.{position}"] = torch.from_numpy(rows)
            state[f"beliefs.{position}"] = estimate.pseudo_labels
            state[f"apart.{position}"] = torch.tensor(estimate.domain_gap)
        return state

    def load_state_dict(self, state: dict[str, Tensor], number: int) -> None:
        """As it was saved in the interval with this number."""
        self.estimates = []
        tolerance = 0.0 if self._is_taught(number) else self.settings.label_shift_tolerance
        for position in range(len(self.targets) if state else 0):
            rows, pseudo_labels, gap = (state[f"{key}.{position}"] for key in ("rows", "beliefs", "apart"))
            estimate = TargetEstimate(pseudo_labels, gap.item(), tolerance, self.stated)
            self.estimates.append((rows.numpy(), estimate))

    @property
    def _pseudo_labeller(self) -> PseudoLabeller:
        settings = self.settings
        # A CNN's own features have mingled the domains, and say nothing of the gap.
        can_tell = self.pretrained is not None or not self.blueprint.kind.fine_tunes
        return PseudoLabeller(
            len(self.blueprint.classes),
            alignment=settings.distribution_alignment,
            tolerance=settings.label_shift_tolerance,
            measures_gap=settings.weigh_by_domain_gap and can_tell,
            shared_space=settings.weigh_explanations,
            stated=self.stated,
        )

    @property
    def _images_per_step(self) -> int:
        return self.settings.batch_size * self.fabric.world_size

    def _is_taught(self, number: int) -> bool:
        settings = self.settings
        return bool(settings.teacher) and number * self.interval < settings.taught_share * (
            settings.steps or 1
        )

    def _taught(self, domain: Domain, random: np.random.Generator) -> tuple[np.ndarray, TargetEstimate]:
        """The teacher's predictions as they are, with the class prior that they give."""
        assert domain.taught is not None
        rows = _answered_first(
            domain, random.permutation(domain.training), self.interval * self._images_per_step
        )
        present = torch.zeros(len(self.blueprint.classes))
        present[list(self.stated or range(len(present)))] = 1
        pseudo_labels = F.normalize((domain.taught[rows] + 1e-9) * present, p=1)
        return rows, TargetEstimate(pseudo_labels, 1.0, stated=self.stated)

    def _given(self, target: int) -> np.ndarray:
        given = self.targets[target].given.copy()
        given[self.withheld[target]] = UNLABELLED
        return given

    def _correct(self, estimates: list[tuple[np.ndarray, TargetEstimate]]) -> None:
        """Take up the first process's estimates, with what the labels make of them."""
        estimates = list(estimates)
        for target, correction in self.corrections.items():
            rows, estimate = estimates[target]
            estimates[target] = (
                rows,
                estimate.corrected(correction, torch.from_numpy(self._given(target)[rows])),
            )
        self.estimates = self.fabric.broadcast(estimates)
        self.explanations = [estimate.explanation for _, estimate in self.estimates]

    def _pools(self) -> tuple[list[Pool], list[Pool], np.ndarray]:
        prior = np.full(len(self.blueprint.classes), 1 / len(self.blueprint.classes))
        targets = [Pool.even(domain) for domain in self.targets]
        if self.estimates:
            common = common_prior([estimate.prior for _, estimate in self.estimates])
            prior, pairs = common.numpy(), zip(self.targets, self.estimates, strict=True)
            targets = [Pool.of_target(domain, rows, estimate, common) for domain, (rows, estimate) in pairs]
            targets = [pool.with_labels(self._given(position)) for position, pool in enumerate(targets)]
            if self.stated and self.sources:
                targets = [with_stand_ins(pool, self.sources, self.stated, prior) for pool in targets]
        balanced = self.settings.balance_classes or self.estimates
        sources = [Pool.of_source(each, prior) if balanced else Pool.even(each) for each in self.sources]
        return sources, targets, prior

    def _source_features(self, network: Network, random: np.random.Generator) -> tuple[Features, Tensor]:
        even = np.ones(len(self.blueprint.classes))
        count = max(self.blueprint.kind.sample_size // 2, LEAST_OF_THE_SOURCE, 8 * len(even))
        drawn = [
            (
                each,
                np.unique(each.training[Pool.of_source(each, even).draw(count // len(self.sources), random)]),
            )
            for each in self.sources
        ]
        labels = np.concatenate([domain.images.labels[rows] for domain, rows in drawn])
        return self.features(network, drawn), torch.from_numpy(labels)

    def features(self, network: Network, drawn: list[tuple[Domain, np.ndarray]]) -> Features:
        def joined(parts: list[Tensor]) -> Tensor | None:
            return torch.cat(parts).to(self.fabric.device) if parts else None

        with self.fabric.autocast():
            current = torch.cat([self._current_features(network, *each) for each in drawn]).to(
                self.fabric.device
            )
            pretrained = joined([self.pretrained.of(*each) for each in drawn if self.pretrained])
        second = joined([domain.second.take(rows) for domain, rows in drawn if domain.second])
        by_name = None if self.names is None else F.normalize(current) @ self.names.to(current.device).T
        return Features(self._scaled(current), pretrained, second, by_name)

    def _current_features(self, network: Network, domain: Domain, rows: np.ndarray) -> Tensor:
        """Explanations are weighed in one space: the backbone's, or that of a retargeted run's source."""
        shared = self.settings.weigh_explanations
        if shared and self.sources:
            return domain.images.inputs.take(rows)
        shares = self.blueprint.only(0 if shared else domain.number)
        return outputs_of(network, shares, domain.images.inputs, rows).features

    def _scaled(self, features: Tensor) -> Tensor:
        return power_normalised(features) if self.blueprint.kind.fine_tunes else features


def to_withhold(domain: Domain, frozen: bool = False) -> np.ndarray:
    """A trained network cannot be cross-fitted, so half of a large sample is kept to measure it."""
    half = domain.random_sample[1::2]
    half = half[~np.isin(half, domain.known_to_teacher)]
    return half if len(half) >= LEAST_MEASURED and not frozen else half[:0]


def _answered_first(domain: Domain, shuffled: np.ndarray, count: int) -> np.ndarray:
    """`count` of the rows. Those that the user has answered come first, and fill up to half."""
    is_answered = domain.given[shuffled] != UNLABELLED
    is_first = is_answered & (is_answered.cumsum() <= count // 2)
    return np.concatenate([shuffled[is_first], shuffled[~is_first]])[:count]
