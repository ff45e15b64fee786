"""Which images each step sees.

Statistics per domain align two domains only if both have the same class prior. So where pseudo-labels
give the target's, both sides are drawn toward a common one.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from adapt.data.domains import NONE_OF_THESE, UNLABELLED, Domain
from adapt.data.rows import Rows, read_ahead
from adapt.images.datasets.label_sets import strata, truth_of
from adapt.nn.classifier import pinned, sent
from adapt.pseudolabels.estimate import TargetEstimate, common_prior
from adapt.training.state import State

MOST_BOOST = 8  # how much more often a labelled image may come up than another
MOST_OF_A_SOURCE = 4096
# Only the present classes have real target images, so a head that sees many takes the target's look for them.
REAL_FEATURES_WEIGHT = 0.2
SHARED_MOVE = 0.75  # the rest of the present classes' move is taken to be their own
LEAST_CONTRACTION = 0.3


class Part(NamedTuple):
    inputs: Rows
    rows: np.ndarray
    shifts: Tensor | None = None  # added to the rows' features


@dataclass(frozen=True)
class Pool:
    """The images that a domain's batches are drawn from for now. Positions run through its parts in order."""

    domain: Domain
    parts: list[Part]
    weights: np.ndarray  # [N]
    labels: np.ndarray | None = None  # [N], if any image has one
    pseudo_labels: np.ndarray | None = None  # [N, classes]
    loss_weight: float = 1.0
    evenness_weight: float = 1.0  # of the terms of the loss that lean toward an even prior

    @classmethod
    def even(cls, domain: Domain) -> "Pool":
        return cls(domain, [Part(domain.inputs, domain.training)], np.ones(len(domain.training)))

    @classmethod
    def of_source(cls, domain: Domain, prior: np.ndarray | None) -> "Pool":
        pool, labels = cls.even(domain), domain.labels[domain.training]
        weights = pool.weights if prior is None else prior[labels] / np.bincount(labels)[labels]
        return replace(pool, weights=weights, labels=labels)

    @classmethod
    def balanced(cls, domain: Domain) -> "Pool":
        """Of a source, so that a rare class comes up as often as any."""
        kinds = strata(domain.truth(domain.training))
        return replace(cls.even(domain), weights=1 / np.bincount(kinds)[kinds])

    @classmethod
    def of_target(
        cls,
        domain: Domain,
        rows: np.ndarray,
        estimate: TargetEstimate,
        prior: Tensor,
        labelled_share: float = 0.0,
    ) -> "Pool":
        """Labelled images come up more often, and those of no known class all but never."""
        weights = estimate.importance(prior).numpy()
        own, labels = domain.training_labels[rows], None
        if (own != UNLABELLED).any():
            boost = np.clip(labelled_share * len(own) / max(1, (own >= 0).sum()), 1, MOST_BOOST)
            weights = weights * np.select([own >= 0, own == NONE_OF_THESE], [boost, 1e-9], 1)
            labels = own.clip(min=UNLABELLED)
        parts, soft = [Part(domain.inputs, rows)], estimate.pseudo_labels.numpy()
        return cls(domain, parts, weights, labels, soft, estimate.domain_gap, estimate.evenness_weight)

    def __len__(self) -> int:
        return len(self.weights)

    def joined(self, part: Part, **columns: np.ndarray | None) -> "Pool":
        """`columns` are the part's weights, labels and pseudo-labels. Any that the pool lacks go."""
        own = {name: values for name in columns if (values := getattr(self, name)) is not None}
        longer: dict[str, Any] = {
            name: np.concatenate([values, columns[name]]) for name, values in own.items()
        }
        return replace(self, parts=[*self.parts, part], **longer)

    def with_mirror_images(self) -> "Pool":
        """Features cannot be mirrored on the way, as pixels are, so theirs are a part of their own."""
        if self.domain.mirrored is None:
            return self
        own, weights = slice(len(self.parts[0].rows)), self.weights.copy()
        weights[own] /= 2
        labels, soft = (None if each is None else each[own] for each in (self.labels, self.pseudo_labels))
        part = self.parts[0]._replace(inputs=self.domain.mirrored)
        halved = replace(self, weights=weights)
        return halved.joined(part, weights=weights[own], labels=labels, pseudo_labels=soft)

    def draw(self, count: int, random: np.random.Generator) -> np.ndarray:
        """Positions in the pool, by systematic sampling: each comes up as often as is due, to within one."""
        order = random.permutation(len(self))
        edges = np.cumsum(self.weights[order], dtype=np.float64)
        marks = (random.random() + np.arange(count)) / count * edges[-1]
        return random.permutation(order[np.searchsorted(edges, marks).clip(max=len(order) - 1)])

    def take(self, positions: np.ndarray) -> Tensor:
        if len(self.parts) == 1:
            return self.parts[0].inputs.take(self.parts[0].rows[positions])
        values, places, start = [], [], 0
        for inputs, rows, shifts in self.parts:
            places.append(np.flatnonzero((start <= positions) & (positions < start + len(rows))))
            if len(places[-1]):
                own = positions[places[-1]] - start
                values.append(inputs.take(rows[own]) + (0 if shifts is None else shifts[own]))
            start += len(rows)
        return torch.cat(values)[np.argsort(np.concatenate(places))]


def with_source_replay(
    pool: Pool, sources: Sequence[Domain], present: Sequence[int], prior: np.ndarray, are_features: bool
) -> Pool:
    """A target's pool, completed to `prior`. Features are carried over by the present classes' shift."""
    classes, share = np.arange(len(prior)), prior[list(present)].sum() / pool.weights.sum()
    weight = REAL_FEATURES_WEIGHT if are_features and len(present) < len(prior) else 1
    completed = replace(pool, weights=pool.weights * share * weight)
    for source in sources:
        rows = source.training[:MOST_OF_A_SOURCE]
        labels, shifts = source.labels[rows], _shifts(pool, source, rows) if are_features else None
        # Replay also makes up what the present classes' real images lack in weight.
        wanted = prior * np.where(np.isin(classes, present), 1 - weight, 1) / len(sources)
        rows, labels = rows[wanted[labels] > 0], labels[wanted[labels] > 0]
        completed = completed.joined(
            Part(source.inputs, rows, None if shifts is None else shifts[labels]),
            weights=wanted[labels] / np.bincount(labels)[labels],
            labels=np.full(len(rows), UNLABELLED),
            pseudo_labels=(labels[:, None] == classes).astype(np.float32),
        )
    return completed


def _shifts(pool: Pool, source: Domain, rows: np.ndarray) -> Tensor:
    """For each class [classes, D]. A shift draws all centres toward their mean, and then moves them alike.

    Both are fitted to the present classes' centres, each of which counts by the root of its images.
    """
    pseudo_labels = torch.as_tensor(pool.pseudo_labels)
    known = torch.eye(pseudo_labels.shape[1])[source.labels[rows]]
    there = F.normalize(pseudo_labels, p=1, dim=0).T @ pool.take(np.arange(len(pool)))
    here = F.normalize(known, p=1, dim=0).T @ source.inputs.take(rows)
    origin = here[known.any(0)].mean(0)
    there, here = there - origin, here - origin
    weights = F.normalize(pseudo_labels.sum(0).sqrt() * known.any(0), p=1, dim=0)
    slope = weights @ (there * here).sum(1) / (weights @ here.square().sum(1) + 1e-12)
    contraction = slope.clamp(LEAST_CONTRACTION, 1)
    return (contraction - 1) * here + SHARED_MOVE * weights @ (there - contraction * here)


class Images(NamedTuple):
    """One domain's part of a batch."""

    inputs: Tensor  # pixels [m, H, W, C] or features [m, D]
    labels: Tensor | None  # [m] or [m, classes], and -1 where a target image has none
    pseudo_labels: Tensor | None = None  # [m, classes]
    loss_weight: float = 1.0
    evenness_weight: float = 1.0


class Batch(NamedTuple):
    sources: list[Images]
    targets: list[Images]
    prior: Tensor  # the class prior that the batch is drawn toward


def pools(state: State) -> tuple[list[Pool], list[Pool], np.ndarray]:
    """Those of the sources and of the targets, and their common class prior."""
    data, classes = state.data, len(state.model.config.classes)
    prior, targets = np.full(classes, 1 / classes), [Pool.even(domain) for domain in data.targets]
    if state.pseudo_labels:
        common = common_prior([own.estimate.prior for own in state.pseudo_labels])
        prior, pairs = common.numpy(), zip(data.targets, state.pseudo_labels, strict=True)
        targets = [
            Pool.of_target(domain, own.rows, own.estimate, common, state.settings.labelled_share)
            for domain, own in pairs
        ]
        if not state.settings.weigh_by_domain_gap:
            targets = [replace(pool, loss_weight=1.0) for pool in targets]
        if state.target_classes and data.sources:
            replay = data.sources, state.target_classes, prior, state.model.caches_features
            targets = [with_source_replay(pool, *replay) for pool in targets]
    balanced = (state.settings.balance_classes or state.pseudo_labels) and state.model.task.balances_classes
    sources = [Pool.of_source(each, prior if balanced else None) for each in data.sources]
    return sources, targets, prior


def batches(state: State, interval: int, start: int = 0) -> Iterator[Batch]:
    """From a step of an interval on. They depend on the seed alone, so a resumed run sees the same ones."""
    sources, targets, prior = pools(state)
    used = [pool.with_mirror_images() for pool in sources + (targets if state.method.loss else [])]
    random, fabric = np.random.default_rng([state.settings.seed, interval]), state.fabric
    sizes = [state.settings.batch_size] * len(sources)
    sizes += [state.settings.target_batch_size or state.settings.batch_size] * (len(used) - len(sources))
    drawn = [
        pool.draw(state.interval * fabric.world_size * size, random).reshape(state.interval, -1, size)
        for pool, size in zip(used, sizes, strict=True)
    ]

    def send(values: Tensor | np.ndarray) -> Tensor:
        return sent(torch.as_tensor(values), fabric.device)

    def read(step: int) -> list[tuple[Pool, np.ndarray, Tensor]]:
        own = zip(used, (each[step, fabric.global_rank] for each in drawn), strict=True)
        return [(pool, positions, pinned(pool.take(positions), fabric.device)) for pool, positions in own]

    def images(pool: Pool, positions: np.ndarray, inputs: Tensor) -> Images:
        labels = None if pool.labels is None else send(truth_of(pool.domain.classes, pool.labels[positions]))
        soft = None if pool.pseudo_labels is None else send(pool.pseudo_labels[positions])
        return Images(send(inputs), labels, soft, pool.loss_weight, pool.evenness_weight)

    for domains in read_ahead(map(read, range(start, state.interval)), fabric.device):
        parts = [images(*each) for each in domains]
        yield Batch(parts[: len(sources)], parts[len(sources) :], send(prior.astype(np.float32)))
