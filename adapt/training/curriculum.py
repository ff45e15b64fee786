"""What training sees between two refreshes of the pseudo-labels: which images, and with which weights.

Statistics per domain align two domains only if both have the same class prior. So where pseudo-labels
give the target's, both sides are drawn toward a common one.
"""

import math
from dataclasses import dataclass, field

import numpy as np
import torch
from lightning_fabric import Fabric
from torch import Tensor

from adapt.config import Settings
from adapt.data.batches import Batches, Pool
from adapt.data.domains import Domain
from adapt.nn.classifier import Blueprint, Network
from adapt.nn.convert import copy_statistics
from adapt.nn.passes import outputs_of
from adapt.pseudolabels.estimate import Features, PseudoLabeller, TargetEstimate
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
    estimates: list[tuple[np.ndarray, TargetEstimate]] = field(default_factory=list)  # with their rows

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
        return Batches(sources, used, prior, shape, seed=[self.settings.seed, number])

    def refresh(
        self,
        network: Network,
        number: int,
        source: tuple[Tensor, Tensor] | None = None,
        most: int = MOST_PSEUDO_LABELLED,
    ) -> None:
        """Pseudo-label the targets for an interval. `source` is features and labels, if at hand."""
        settings = self.settings
        if self.fabric.is_global_zero:
            random = np.random.default_rng([settings.seed, number, 1])
            if source:
                features, labels = Features(self._scaled(source[0])), source[1]
            else:
                features, labels = self._source_features(network, random)
            # A CNN's own features have mingled the domains, and say nothing of the gap.
            measures_gap = settings.weigh_by_domain_gap and (
                self.pretrained is not None or not self.blueprint.kind.fine_tunes
            )
            pseudo_labeller = PseudoLabeller(
                len(self.blueprint.classes),
                settings.distribution_alignment,
                settings.label_shift_tolerance,
                measures_gap,
            )
            self.estimates = []
            for domain in self.targets:
                rows = random.permutation(domain.training)[: min(most, self.interval * self._images_per_step)]
                target = self._features(network, [(domain, rows)])
                self.estimates.append((rows, pseudo_labeller(features, labels, target)))
        self.load_state_dict(self.fabric.broadcast(self.state_dict()))

    def fit_statistics(self, network: Network, count: int) -> None:
        """Estimate each domain's statistics afresh, on unaugmented images with the common prior."""
        method, (sources, targets, _) = METHODS[self.settings.method], self._pools()
        if not method.statistics_per_domain:
            estimate_statistics(network, self.blueprint, 0, sources, count, self.fabric)
            copy_statistics(network, 0, to=slice(None))
            sources = []
        for pool in sources + (targets if method.fits_target_statistics else []):
            estimate_statistics(network, self.blueprint, pool.domain.number, [pool], count, self.fabric)

    def state_dict(self) -> dict[str, Tensor]:
        """The keys are part of the checkpoint's format."""
        state = {}
        for position, (rows, estimate) in enumerate(self.estimates):
            state[f"rows.{position}"] = torch.from_numpy(rows)
            state[f"beliefs.{position}"] = estimate.pseudo_labels.cpu()
            state[f"apart.{position}"] = torch.tensor(estimate.domain_gap)
        return state

    def load_state_dict(self, state: dict[str, Tensor]) -> None:
        tolerance = self.settings.label_shift_tolerance
        self.estimates = [
            (
                state[f"rows.{n}"].numpy(),
                TargetEstimate(state[f"beliefs.{n}"], state[f"apart.{n}"].item(), tolerance),
            )
            for n in range(len(self.targets) if state else 0)
        ]

    @property
    def _images_per_step(self) -> int:
        return self.settings.batch_size * self.fabric.world_size

    def _pools(self) -> tuple[list[Pool], list[Pool], np.ndarray]:
        prior = np.full(len(self.blueprint.classes), 1 / len(self.blueprint.classes))
        targets = [Pool.even(domain) for domain in self.targets]
        if self.estimates:
            common = common_prior([estimate.prior for _, estimate in self.estimates])
            prior, pairs = common.numpy(), zip(self.targets, self.estimates, strict=True)
            targets = [Pool.of_target(domain, rows, estimate, common) for domain, (rows, estimate) in pairs]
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
        return self._features(network, drawn), torch.from_numpy(labels)

    def _features(self, network: Network, drawn: list[tuple[Domain, np.ndarray]]) -> Features:
        with self.fabric.autocast():
            current = [
                outputs_of(network, self.blueprint.only(domain.number), domain.images.inputs, rows).features
                for domain, rows in drawn
            ]
            pretrained = torch.cat([self.pretrained.of(*each) for each in drawn]) if self.pretrained else None
        return Features(self._scaled(torch.cat(current)), pretrained)

    def _scaled(self, features: Tensor) -> Tensor:
        return power_normalised(features) if self.blueprint.kind.fine_tunes else features
