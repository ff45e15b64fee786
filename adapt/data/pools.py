"""The images that a domain's batches are drawn from for now, each with its chance."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from adapt.data.domains import NONE_OF_THESE, UNLABELLED, Domain
from adapt.data.rows import Rows
from adapt.pseudolabels.estimate import TargetEstimate

LABELLED_SHARE, MOST_BOOST = 0.25, 8  # of a batch, unless a labelled image would come up that much more often


class Part(NamedTuple):
    inputs: Rows
    rows: np.ndarray
    shifts: Tensor | None = None  # added to the rows' features
    given: np.ndarray | None = None  # the rows' labels from the user


@dataclass
class Pool:
    """Positions in a pool run through its parts in order."""

    domain: Domain
    parts: list[Part]
    chances: np.ndarray
    labels: np.ndarray | None = None  # a source's [N], or a target's soft pseudo-labels [N, classes]
    weight: float = 1.0  # of a target's loss
    evenness_weight: float = 1.0  # of its neighbour prior and diversity term, which lean toward an even prior

    @classmethod
    def even(cls, domain: Domain) -> "Pool":
        rows, labels = domain.training, domain.images.labels
        return cls(
            domain,
            [Part(domain.images.inputs, rows)],
            np.ones(len(rows)),
            labels[rows] if len(labels) else None,
        )

    @classmethod
    def of_source(cls, domain: Domain, prior: np.ndarray) -> "Pool":
        labels = domain.images.labels[domain.training]
        return replace(cls.even(domain), chances=prior[labels] / np.bincount(labels)[labels])

    @classmethod
    def of_target(cls, domain: Domain, rows: np.ndarray, estimate: TargetEstimate, prior: Tensor) -> "Pool":
        chances, pseudo_labels = estimate.importance_weights(prior).numpy(), estimate.pseudo_labels.numpy()
        part = Part(domain.images.inputs, rows)
        return cls(domain, [part], chances, pseudo_labels, estimate.domain_gap, estimate.evenness_weight)

    def __len__(self) -> int:
        return len(self.chances)

    @property
    def given(self) -> np.ndarray | None:
        """For each position, if the user has labelled any."""
        if self.parts[0].given is None:
            return None
        return np.concatenate(
            [np.full(len(part.rows), UNLABELLED) if part.given is None else part.given for part in self.parts]
        )

    def with_labels(self, given: np.ndarray) -> "Pool":
        """Labelled images come up more often, and those of no known class all but never."""
        (part,) = self.parts
        own = given[part.rows]
        if (own == UNLABELLED).all():
            return self
        boost = np.clip(LABELLED_SHARE * len(own) / max(1, (own >= 0).sum()), 1, MOST_BOOST)
        chances = self.chances * np.select([own >= 0, own == NONE_OF_THESE], [boost, 1e-9], 1)
        return replace(self, parts=[part._replace(given=own.clip(min=UNLABELLED))], chances=chances)

    def joined(self, part: Part, chances: np.ndarray, labels: np.ndarray | None) -> "Pool":
        both = None if labels is None or self.labels is None else np.concatenate([self.labels, labels])
        return replace(
            self, parts=[*self.parts, part], chances=np.concatenate([self.chances, chances]), labels=both
        )

    def with_mirror_images(self) -> "Pool":
        """Features cannot be mirrored on the way, as pixels are, so theirs are a part of their own."""
        if self.domain.mirrored is None:
            return self
        own = slice(len(self.parts[0].rows))
        part, labels = self.parts[0]._replace(inputs=self.domain.mirrored), self.labels
        chances = self.chances.copy()
        chances[own] /= 2
        return replace(self, chances=chances).joined(
            part, chances[own], None if labels is None else labels[own]
        )

    def draw(self, count: int, random: np.random.Generator) -> np.ndarray:
        """Positions in the pool, by systematic sampling: each comes up as often as is due, to within one."""
        order = random.permutation(len(self))
        edges = np.cumsum(self.chances[order], dtype=np.float64)
        marks = (random.random() + np.arange(count)) / count * edges[-1]
        return random.permutation(order[np.searchsorted(edges, marks).clip(max=len(order) - 1)])

    def take(self, positions: np.ndarray) -> Tensor:
        if len(self.parts) == 1:
            return self.parts[0].inputs.take(self.parts[0].rows[positions])
        values, places, start = [], [], 0
        for inputs, rows, shifts, _ in self.parts:
            places.append(np.flatnonzero((start <= positions) & (positions < start + len(rows))))
            if len(places[-1]):
                own = positions[places[-1]] - start
                values.append(inputs.take(rows[own]) + (0 if shifts is None else shifts[own]))
            start += len(rows)
        return torch.cat(values)[np.argsort(np.concatenate(places))]
