"""Which labels are most likely to be wrong: those that a model fitted to all the others contradicts."""

import csv
import io
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from scipy.optimize import minimize_scalar
from torch import Tensor

from adapt.data.domains import Data, Domain
from adapt.images.datasets import spreadsheet_text
from adapt.nn.classifier import Classifier
from adapt.pseudolabels.linear import standardised

MOST_RANKED = 20_000  # of each domain
SHRINKAGE = 0.3
COLUMNS = ("path", "label", "predicted", "doubt", "side", "given")


class Labelled(NamedTuple):
    """The rows of one domain that have a class."""

    domain: Domain
    rows: np.ndarray
    features: Tensor

    @property
    def labels(self) -> Tensor:
        return torch.from_numpy(self.domain.labels[self.rows])


class Doubts(NamedTuple):
    rival: Tensor  # [N], the likeliest class by the other images
    doubt: Tensor  # [N], the probability of any class but the label


def labelled_features(model: Classifier, data: Data) -> list[Labelled]:
    """Of the domains that have labels, the sources first."""
    found = []
    for domain in data.domains:
        rows = domain.sample(len(domain.images))
        if len(rows := rows[domain.labels[rows] >= 0][:MOST_RANKED]):
            found.append(Labelled(domain, rows, domain.outputs(model, rows).features))
    return found


def doubts(features: Sequence[Tensor], labels: Sequence[Tensor], classes: int) -> list[Doubts]:
    """For each domain. A target's scores tell less than a source's, so each has a temperature of its own."""
    known = F.one_hot(torch.cat(list(labels)), classes).float()
    joined = standardised(torch.cat(list(features)))
    scores = leave_one_out(joined, known.to(joined.device)).cpu().split(list(map(len, labels)))
    found = []
    for own, given in zip(scores, labels, strict=True):
        probabilities = (own.double() * _sharpness(own, given)).softmax(1)
        found.append(Doubts(own.argmax(1), 1 - probabilities.gather(1, given[:, None])[:, 0]))
    return found


def leave_one_out(features: Tensor, known: Tensor) -> Tensor:
    """A ridge classifier's scores [N, classes], each without its own image, in closed form (Allen, 1974)."""
    shrunk = features.T @ features + SHRINKAGE * len(features) * torch.eye(
        features.shape[1], device=features.device
    )
    solved, wanted = torch.linalg.solve(shrunk, features.T), known - known.mean(0)
    leverage = (features * solved.T).sum(1, keepdim=True)
    return (features @ (solved @ wanted) - leverage * wanted) / (1 - leverage) + known.mean(0)


def _sharpness(scores: Tensor, labels: Tensor) -> float:
    found = minimize_scalar(
        lambda factor: F.cross_entropy(factor * scores, labels).item(), bounds=(1, 20), options={"xatol": 0.2}
    )
    return float(found.x)


class Suspect(NamedTuple):
    path: str
    label: str
    predicted: str
    doubt: float
    side: str  # source or target


def suspects_content(suspects: Iterable[Suspect]) -> bytes:
    rows = (
        (*map(spreadsheet_text, each[:3]), f"{each.doubt:.4f}", each.side, spreadsheet_text(each.label))
        for each in suspects
    )
    csv.writer(text := io.StringIO()).writerows([COLUMNS, *rows])
    return text.getvalue().encode("utf-8-sig", "backslashreplace")  # the mark tells Excel the encoding
