"""What the final model makes of samples of the source and of each target."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from adapt.data.domains import NONE_OF_THESE, Data, Domain, SourceSample
from adapt.evaluation.evidence import Measurement, unknown_share
from adapt.nn.classifier import Classifier, Outputs
from adapt.pseudolabels.estimate import Features, PseudoLabeller
from adapt.pseudolabels.shift import find_unknown

LEAST_PER_CLASS = 8  # in a sample, on average
AUXILIARY_IMAGES = 400  # of each side


class Assumptions(NamedTuple):
    """What adapting took a target to be."""

    prior_bias: Tensor  # added to the logits
    target_classes: tuple[int, ...] = ()  # the classes that the user says it holds
    label_shift: bool = False  # whether it differs from the source mainly in its mix of classes
    ambiguity: float = 0.0  # if the type of shift is in doubt, the share of the answers that depend on it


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


@dataclass(frozen=True)
class Observations:
    source: SourceSample
    target: Predictions  # of a random sample, with one image for each group of near copies
    unknown: Tensor  # [N], true where the user's labels show that an image is of no known class
    auxiliary: Tensor | None = None  # a second backbone's own answers, for the first images
    measurement: Measurement | None = None


def gather(model: Classifier, data: Data, assumptions: Sequence[Assumptions]) -> list[Observations]:
    """For each target."""
    least, evidence = LEAST_PER_CLASS * len(model.config.classes), []
    source = data.source_sample or _sample_source(model, data, least)
    for domain, own in zip(data.targets, assumptions, strict=True):
        rows = domain.distinct(domain.sample(max(model.sample_size, least)))
        target = Predictions.of(model, domain, own, rows)
        second_opinion = None if model.config.multi_label else _second_opinion(source, target, least)
        evidence.append(Observations(source, target, _unknown(target), second_opinion))
    return evidence


def _unknown(target: Predictions) -> Tensor:
    domain, device = target.domain, target.model.algebra_device
    labelled = target.including(domain.answered[: target.model.sample_size])
    features = labelled.outputs.features.to(device)
    labels = torch.from_numpy(domain.labels[labelled.rows]).to(device)
    unknown = find_unknown(features, labels >= 0, labels == NONE_OF_THESE, unknown_share(domain))
    return unknown[: len(target.rows)].cpu()


def _sample_source(model: Classifier, data: Data, least: int) -> SourceSample:
    sources, parts = data.sources, []
    for domain in sources:
        rows = domain.sample(max(model.sample_size // 2, least) // len(sources))
        part = domain.outputs(model, rows)._asdict()
        part["labels"] = torch.from_numpy(domain.truth(rows))
        part["held_out"] = torch.from_numpy(np.isin(rows, domain.held_out))
        part |= {name: own.take(rows) for name, own in domain.voters.items() if name != "pretrained"}
        if domain.auxiliary is not None:
            if "second" not in part:
                rows = _of_all_classes(domain, max(AUXILIARY_IMAGES, least) // len(sources))
            part["second"] = domain.auxiliary.take(rows)
            part["second_labels"] = torch.from_numpy(domain.truth(rows))
        parts.append(part)
    joined = {name: torch.cat([part[name] for part in parts]) for name in parts[0]}
    return SourceSample(**joined, names=data.names)


def _of_all_classes(domain: Domain, count: int) -> np.ndarray:
    """Rows at random, where the classes take turns."""
    rows = domain.sample(len(domain.images))
    rows = rows[domain.labels[rows].argsort(kind="stable")]
    turns = np.arange(len(rows)) - domain.labels[rows].searchsorted(domain.labels[rows])
    return rows[turns.argsort(kind="stable")[:count]]


def _second_opinion(source: SourceSample, target: Predictions, least: int) -> Tensor | None:
    """The second backbone pseudo-labels the target by itself."""
    if target.domain.auxiliary is None or source.second is None or source.second_labels is None:
        return None
    own = target.domain.auxiliary.take(target.rows[: max(AUXILIARY_IMAGES, least)])
    classes, device = len(target.model.config.classes), target.model.algebra_device
    labeller = PseudoLabeller(classes, shared_space=True, target_classes=target.assumptions.target_classes)
    known = Features(source.second.to(device))
    found = labeller(known, source.second_labels.to(device), Features(own.to(device)))
    return target.model.task.decide(found.pseudo_labels).cpu()
