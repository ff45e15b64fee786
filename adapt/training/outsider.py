"""A frozen backbone's answers for a sample of the target, by which a trained network is judged.

A network that trains draws the target into tidy classes, right or wrong, so its own features say little.
"""

from collections.abc import Sequence

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from adapt.assessment.evidence import LEAST_PER_CLASS, Evidence, Opinion
from adapt.config import Settings
from adapt.data.collection import collect
from adapt.data.domains import Domain
from adapt.data.features import attach_features
from adapt.data.rows import RowCache
from adapt.errors import InputError
from adapt.nn.classifier import Blueprint, Classifier
from adapt.pseudolabels.estimate import Features, PseudoLabeller
from adapt.training.second_opinions import load_second

IMAGES_SHOWN = 400  # of each side, unless there are many classes


def consult_outsider(
    settings: Settings,
    blueprint: Blueprint,
    evidence: Sequence[Evidence],
    sources: Sequence[Domain],
    device: torch.device,
) -> None:
    """Add its opinion to each target's evidence. The source's sample keeps its features, for retargeting."""
    sample, count = evidence[0].source, max(IMAGES_SHOWN, LEAST_PER_CLASS * len(blueprint.classes))
    can_ask = not blueprint.frozen and (sources or sample.second is not None)
    if not (can_ask and (model := load_second(settings, blueprint))):
        return
    if sources:
        drawn = [(each, _of_all_classes(each, count // len(sources))) for each in sources]
        sample.second = torch.cat([_features(model, *each, device) for each in drawn])
        sample.second_labels = torch.cat([torch.from_numpy(each.images.labels[rows]) for each, rows in drawn])
    assert sample.second is not None and sample.second_labels is not None
    source, labels = Features(sample.second.to(device)), sample.second_labels.to(device)
    for each in evidence:
        target = Features(_features(model, each.domain, each.rows[:count], device).to(device))
        labeller = PseudoLabeller(len(blueprint.classes), shared_space=True, stated=each.assumptions.stated)
        answers = labeller(source, labels, target).pseudo_labels.argmax(1).cpu()
        each.opinions = [Opinion(F.pad(answers, (0, len(each.rows) - len(answers)), value=-1), 1.0)]


def _of_all_classes(domain: Domain, count: int) -> np.ndarray:
    """Rows at random, where the classes take turns."""
    rows = domain.sample(len(domain.images))
    rows = rows[domain.images.labels[rows].argsort(kind="stable")]
    labels = domain.images.labels[rows]
    turns = np.arange(len(rows)) - labels.searchsorted(labels)
    return rows[turns.argsort(kind="stable")[:count]]


def _features(model: Classifier, domain: Domain, rows: np.ndarray, device: torch.device) -> Tensor:
    paths, cache = [domain.images.paths[row] for row in rows], RowCache()
    images = collect(domain.images.folder, paths, model.blueprint.spec_of(domain.number), cache)
    if images.skipped:
        path, reason = next(iter(images.skipped.items()))
        raise InputError(f"'{path}' can no longer be read ({reason}); put it back, and add --resume")
    attach_features(model, [images], cache, device)
    return images.inputs.take(range(len(images)))
