"""The images of a run, as immutable records: each domain, and all of them together."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from adapt.data.collection import Collection
from adapt.data.rows import LazyRows, RowCache, Rows
from adapt.images.datasets.label_sets import strata, truth_of
from adapt.images.datasets.labels import NONE_OF_THESE as NONE_OF_THESE
from adapt.images.datasets.labels import UNLABELLED as UNLABELLED
from adapt.nn.classifier import Classifier, Outputs

HELD_OUT_ONE_IN = 10


def no_rows() -> np.ndarray:
    return np.zeros(0, np.int64)


def no_sketches() -> np.ndarray:
    return np.zeros((0, 36), np.uint8)


class Cohort(NamedTuple):
    """The images that earlier runs asked about, in the folder as it was then."""

    rows: np.ndarray
    drawn: np.ndarray  # those of them that were asked about at random
    date: str  # of the latest answer


@dataclass(frozen=True)
class Domain:
    name: str
    number: int  # of its statistics in the whitening layers
    images: Collection
    inputs: Rows  # what the network takes: the pixels, or their features once they are embedded
    labels: np.ndarray  # for each row. A target's are those from --labels
    training: np.ndarray  # rows
    held_out: np.ndarray
    order: np.ndarray  # the folder's rows at random, as check.csv asks for them
    groups: np.ndarray  # for each row, a number that its near copies share
    withheld: np.ndarray = field(default_factory=no_rows)  # rows whose labels measure, and do not teach
    seen: np.ndarray = field(default_factory=no_rows)  # rows learnt by an earlier model, or in the source
    skipped: np.ndarray = field(default_factory=no_rows)  # rows that a person was shown, and could not tell
    picked: np.ndarray = field(default_factory=no_rows)  # rows labelled in a grid or as errors: no sample
    skewed: np.ndarray = field(default_factory=no_rows)  # rows that a server kept for its doubts: no sample
    cohorts: tuple[Cohort, ...] = ()
    mirrored: Rows | None = None  # the features of the mirror images
    voters: Mapping[str, Rows | LazyRows] = field(default_factory=dict)  # by their field of `Features`
    auxiliary: Rows | LazyRows | None = None  # a second backbone's features, whether or not it votes
    teacher: Tensor | None = None  # its probabilities, [rows, classes]
    classes: Sequence[str] = ()  # with several labels an image, the `LabelSets` that `labels` are numbers of

    @classmethod
    def split(
        cls,
        name: str,
        number: int,
        images: Collection,
        most_held_out: int = 0,
        seed: int = 0,
        classes: Sequence[str] = (),
    ) -> Self:
        """Hold out at most a tenth of each class, so that a small class keeps all of its images."""
        random = np.random.default_rng([seed, number])
        labels = images.labels if len(images.labels) else np.full(len(images), UNLABELLED)
        order = random.permutation(len(images))
        kinds = strata(truth_of(classes, labels))
        by_class = [order[kinds[order] == kind] for kind in np.unique(kinds)]
        spare = np.concatenate([rows[: len(rows) // HELD_OUT_ONE_IN] for rows in by_class])
        held_out = random.permutation(spare)[:most_held_out]
        training = order[~np.isin(order, held_out)]
        rows = training, held_out, order, np.arange(len(images))
        return cls(name, number, images, images.pixels, labels, *rows, classes=classes)

    def sample(self, count: int) -> np.ndarray:
        """A fixed random sample of rows, the held-out ones first."""
        return np.concatenate([self.held_out, self.training[:count]])[:count]

    def voting(self, **voters: Rows | LazyRows) -> Self:
        return replace(self, voters={**self.voters, **voters})

    def turns(self, rows: np.ndarray) -> np.ndarray:
        """The groups of these rows, numbered from 0 in the order in which they first appear."""
        _, first, groups = np.unique(self.groups[rows], return_index=True, return_inverse=True)
        return first.argsort().argsort()[groups]

    def distinct(self, rows: np.ndarray) -> np.ndarray:
        """The first of each group."""
        return rows[np.sort(np.unique(self.groups[rows], return_index=True)[1])]

    def with_near_copies(self, rows: np.ndarray) -> np.ndarray:
        return np.flatnonzero(np.isin(self.groups, self.groups[rows]))

    def outputs(self, model: Classifier, rows: np.ndarray, statistics: int | None = None) -> Outputs:
        """Under the domain's own statistics, or those with another number."""
        batches = self.inputs.batches(rows, model.device)
        return model.outputs(batches, self.number if statistics is None else statistics)

    def truth(self, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Their labels, as the task takes them."""
        return truth_of(self.classes, self.labels[rows])

    def hits(self, model: Classifier, rows: np.ndarray) -> np.ndarray:
        return model.task.hits(self.outputs(model, rows).logits.numpy(), self.truth(rows))

    @property
    def answered(self) -> np.ndarray:
        """The rows that have a class, or the answer "None of these"."""
        return np.flatnonzero(self.labels != UNLABELLED)

    @property
    def has_labels(self) -> bool:
        return bool((self.labels >= 0).any())

    @property
    def training_labels(self) -> np.ndarray:
        return np.where(np.isin(self.groups, self.groups[self.withheld]), UNLABELLED, self.labels)


@dataclass(frozen=True)
class SourceSample:
    """The model's view of some source images. A run keeps it, so that retargeting needs no source."""

    features: Tensor
    logits: Tensor
    labels: Tensor
    held_out: Tensor  # true for an image that training never saw
    second: Tensor | None = None  # a second backbone's features: of fewer images, unless it votes
    second_labels: Tensor | None = None
    by_name: Tensor | None = None  # the images' likeness to each class's name
    names: Tensor | None = None  # the text tower's vectors, [classes, D]

    @classmethod
    def of_head(cls, weight: Tensor) -> Self:
        """An imported model has no source images, and its head's weights stand for the class centres."""
        labels = torch.arange(len(weight))
        return cls(weight, weight[:, :0], labels, labels < 0)

    @property
    def is_of_head(self) -> bool:
        return not self.logits.shape[1]

    def tensors(self) -> dict[str, Tensor]:
        return {name: value for name, value in vars(self).items() if value is not None}


@dataclass(frozen=True)
class Data:
    sources: list[Domain]  # none when a run is retargeted
    targets: list[Domain]
    evaluation: Domain | None = None  # only ever reported on
    source_sample: SourceSample | None = None  # in the place of `sources`
    names: Tensor | None = None  # the text tower's vectors, [classes, D]
    labelled: tuple[str, ...] = ()  # digests of the images whose labels this run or an earlier one has
    sketches: np.ndarray = field(default_factory=no_sketches)  # of those, and of the source's
    warnings: tuple[str, ...] = ()
    cache: RowCache = field(default_factory=RowCache)

    @property
    def domains(self) -> list[Domain]:
        return self.sources + self.targets

    @property
    def has_only_a_head(self) -> bool:
        """Whether that is all that is known of the source."""
        return self.source_sample is not None and self.source_sample.is_of_head

    def map(self, change: Callable[[Domain], Domain]) -> Self:
        return replace(self, sources=list(map(change, self.sources)), targets=list(map(change, self.targets)))

    @property
    def skipped(self) -> dict[str, str]:
        domains = filter(None, [*self.domains, self.evaluation])
        return {path: reason for domain in domains for path, reason in domain.images.skipped.items()}
