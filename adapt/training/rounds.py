"""Training runs in rounds. Each may begin with a survey of the targets, which steers its batches."""

import math
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import torch
from lightning_fabric import Fabric
from torch import Tensor

from adapt.config import Settings
from adapt.data.batches import Batches, Pool, common_mix, skew, trusted_shares
from adapt.data.domains import Domain
from adapt.nn.classifier import Blueprint, Network
from adapt.nn.convert import copy_statistics
from adapt.recipes import METHODS
from adapt.training.impressions import FirstImpressions
from adapt.training.passes import estimate_statistics, outputs_of, sample_size
from adapt.training.survey import apartness, compressed, survey_classes

MOST_SURVEYED = 4096
LEAST_OF_THE_SOURCE = 512
LEAST_APART = 0.25


@dataclass
class Rounds:
    blueprint: Blueprint
    settings: Settings
    sources: list[Domain]
    targets: list[Domain]
    fabric: Fabric
    impressions: FirstImpressions | None = None
    surveyed: dict[str, Tensor] = field(default_factory=dict)  # for target 0: rows.0, beliefs.0, apart.0

    @property
    def length(self) -> int:
        """In steps. Without surveys, a round is one pass over the largest domain."""
        largest = max(len(domain.training) for domain in self.sources + self.targets)
        return self.settings.survey_steps or math.ceil(largest / self._images_per_step)

    def batches(self, number: int) -> Batches:
        sources, targets, mix = self._pools()
        shape = self.length, self.fabric.world_size, self.settings.batch_size
        used = targets if METHODS[self.settings.method].loss else []
        return Batches(sources, used, mix, shape, seed=[self.settings.seed, number])

    def survey(
        self,
        network: Network,
        number: int,
        source: tuple[Tensor, Tensor] | None = None,
        most: int = MOST_SURVEYED,
    ) -> None:
        """Estimate the target images' classes for a round. `source` is features and labels, if at hand."""
        surveyed: dict[str, Tensor] = {}
        if self.fabric.is_global_zero:
            random = np.random.default_rng([self.settings.seed, number, 1])
            if source:
                features, labels = self._evened_out(source[0]), source[1]
            else:
                features, labels = self._source_features(network, random)
            for position, domain in enumerate(self.targets):
                rows = random.permutation(domain.training)[: min(most, self.length * self._images_per_step)]
                target = self._features(network, domain, rows)
                apart = self._apartness(features, target) if self.settings.ease_off else 1.0
                beliefs = self._beliefs(features, labels, target, apart)
                found = {"rows": torch.from_numpy(rows), "beliefs": beliefs, "apart": torch.tensor(apart)}
                surveyed |= {f"{name}.{position}": values for name, values in found.items()}
        self.surveyed = self.fabric.broadcast(surveyed)

    def fit_statistics(self, network: Network, count: int) -> None:
        """Estimate each domain's statistics afresh, on unperturbed images in the round's mix of classes."""
        method, (sources, targets, _) = METHODS[self.settings.method], self._pools()
        if not method.statistics_per_domain:
            estimate_statistics(network, self.blueprint, 0, sources, count, self.fabric)
            copy_statistics(network, 0, to=slice(None))
            sources = []
        for pool in sources + (targets if method.fits_target_statistics else []):
            estimate_statistics(network, self.blueprint, pool.domain.number, [pool], count, self.fabric)

    @property
    def _images_per_step(self) -> int:
        return self.settings.batch_size * self.fabric.world_size

    def _apartness(self, source: Tensor, target: Tensor) -> float:
        """Training mingles a CNN's domains, so only first impressions tell whether there was a shift."""
        if self.blueprint.kind != "cnn":
            return apartness(source, target)
        if self.impressions is None:
            return 1.0
        first = slice(-self.impressions.width, None)
        return float(apartness(source[:, first], target[:, first]) > LEAST_APART)

    def _beliefs(self, source: Tensor, labels: Tensor, target: Tensor, apart: float) -> Tensor:
        """A target that stays uneven under the pull toward even shares is surveyed again, with less of it."""
        survey = partial(survey_classes, source, labels, target, len(self.blueprint.classes), apart)
        pull, tolerance = self.settings.even_pull, self.settings.skew_tolerance
        beliefs = survey(pull)
        skewed = float(skew(beliefs.numpy(), tolerance)) if pull and tolerance else 0.0
        return survey(pull * (1 - skewed)) if skewed else beliefs

    def _pools(self) -> tuple[list[Pool], list[Pool], np.ndarray]:
        mix = np.full(len(self.blueprint.classes), 1 / len(self.blueprint.classes))
        targets = [Pool.even(domain) for domain in self.targets]
        if self.surveyed:
            rows, beliefs, apart = (
                [self.surveyed[f"{name}.{position}"].numpy() for position in range(len(targets))]
                for name in ("rows", "beliefs", "apart")
            )
            tolerance = self.settings.skew_tolerance
            shares = [trusted_shares(each, tolerance) for each in beliefs]
            guidance = [1 - float(skew(each, tolerance)) if tolerance else 1.0 for each in beliefs]
            mix = common_mix(shares)
            chances = [each @ (mix / own) for each, own in zip(beliefs, shares, strict=True)]
            targets = [
                Pool(domain, rows[n], chances[n], beliefs[n], float(apart[n]), guidance[n])
                for n, domain in enumerate(self.targets)
            ]
        balanced = self.settings.balance_classes or self.surveyed
        return (
            [Pool.of_source(each, mix) if balanced else Pool.even(each) for each in self.sources],
            targets,
            mix,
        )

    def _source_features(self, network: Network, random: np.random.Generator) -> tuple[Tensor, Tensor]:
        even, features, labels = np.ones(len(self.blueprint.classes)), [], []
        count = max(sample_size(self.blueprint) // 2, LEAST_OF_THE_SOURCE, 8 * len(even)) // len(self.sources)
        for domain in self.sources:
            rows = np.unique(domain.training[Pool.of_source(domain, even).draw(count, random)])
            features.append(self._features(network, domain, rows))
            labels.append(torch.from_numpy(domain.images.labels[rows]))
        return torch.cat(features), torch.cat(labels)

    def _features(self, network: Network, domain: Domain, rows: np.ndarray) -> Tensor:
        with self.fabric.autocast():
            now = outputs_of(network, self.blueprint.only(domain.number), domain.images.inputs, rows).features
            at_first = [self.impressions.of(domain, rows)] if self.impressions else []
        return torch.cat([self._evened_out(now), *at_first], 1)

    def _evened_out(self, features: Tensor) -> Tensor:
        return compressed(features) if self.blueprint.kind == "cnn" else features
