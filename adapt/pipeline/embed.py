"""The second stage: what the network takes for each image, and what auxiliary models make of it.

A network that trains on its own guesses soon has features that confirm them. Auxiliary models cannot, so they
vote on the pseudo-labels or check the result. The trained model holds none of them.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from adapt.callback import Warnings
from adapt.data.collection import read_again
from adapt.data.domains import Data, Domain, SourceSample
from adapt.data.features import inputs_for, with_inputs
from adapt.data.rows import LazyRows, RowCache, Rows
from adapt.distributed import from_all_ranks, in_first_process
from adapt.errors import InputError, listed
from adapt.evaluation.copies import with_groups
from adapt.images.datasets.tree import Warn
from adapt.nn.backbones import load_backbone
from adapt.nn.classifier import Classifier, as_inputs, sent
from adapt.nn.networks import FrozenBackbone
from adapt.nn.text_tower import embed_names
from adapt.pipeline.plan import Plan
from adapt.pipeline.record import CannotResume
from adapt.pseudolabels.linear import class_centres, standardised
from adapt.runs.folder import Record

Model = TypeVar("Model")
WITH_A_TEXT_TOWER = "siglip_vision_model"


def embed(plan: Plan, data: Data, record: Record) -> tuple[Data, Record]:
    """The record gains the voters, since a resumed run must have the same ones."""
    plan.model.to(plan.fabric.device)
    warn = Warnings(data.warnings)
    data = with_inputs(plan.model, data, plan.settings)
    data = with_groups(with_auxiliary_models(plan, data, record.voters, warn), warn)

    voters = sorted(data.targets[0].voters)
    if lost := sorted(set(record.voters or ()) - set(voters)):
        raise CannotResume(
            f"cannot resume: the run's pseudo-labels began with the voters {listed(lost)}, which cannot be "
            "loaded now. Mend what the warning names, or start anew with --overwrite"
        )
    if record.voters is None:
        record = record.model_copy(update={"voters": voters})
        if plan.resumable:
            in_first_process(lambda: plan.workspace.write_record(record))
    return replace(data, warnings=tuple(warn)), record


def with_auxiliary_models(plan: Plan, data: Data, voters: Sequence[str] | None, warn: Warn) -> Data:
    """`voters` are those that a resumed run began with. No other joins it."""
    settings, sample = plan.settings, data.source_sample
    wanted = ("pretrained", "second", "by_name") if voters is None else voters
    if settings.pretrained_features and data.sources and (look := plan.model.pretrained_features()):
        data = data.map(lambda each: each.voting(pretrained=LazyRows(partial(_seen_by, look, plan, each))))

    can_compare = sample is None or sample.second is not None or sample.is_of_head
    if settings.second_backbone and can_compare and (second := _on_all_ranks(_load_second, plan, warn)):
        votes = (settings.weighs_explanations or data.has_only_a_head) and "second" in wanted
        data = data.map(partial(_with_second_backbone, second, votes, plan, data.cache))

    names = sample.names if sample else None
    reads = settings.read_class_names and settings.weighs_explanations and "by_name" in wanted
    if reads and data.sources and plan.model.config.backbone.name == WITH_A_TEXT_TOWER:
        names = _on_all_ranks(_load_names, plan, warn)
    if names is not None:
        data = with_class_names(data, names)

    if teacher := plan.teacher:
        order = [teacher.classes.index(name) for name in plan.folders.classes]
        answer = partial(teacher.answer, device=plan.fabric.device, exact=False)
        taught = [
            replace(each, teacher=answer(each.name, each.images.paths)[:, order]) for each in data.targets
        ]
        data = replace(data, targets=taught)
        if data.has_only_a_head:  # that head is of the teacher's features, and not of this backbone's
            features, answers = taught[0].inputs.take(range(len(taught[0].images))), taught[0].teacher
            assert answers is not None
            data = replace(
                data, source_sample=SourceSample.of_head(class_centres(standardised(features), answers))
            )
    return data


def with_class_names(data: Data, names: Tensor) -> Data:
    """`names` are the text tower's vectors, [classes, D]."""

    def likeness(domain: Domain, rows: np.ndarray) -> Tensor:
        return F.normalize(domain.inputs.take(rows)) @ names.T

    return replace(data.map(lambda each: each.voting(by_name=LazyRows(partial(likeness, each)))), names=names)


def _on_all_ranks(load: Callable[[Plan], Model], plan: Plan, warn: Warn) -> Model | None:
    """None if any process fails to load it. One that went on alone would leave the others waiting."""
    try:
        with torch.random.fork_rng(devices=[]):
            model, problem = load(plan), None
    except InputError as error:
        model, problem = None, str(error)
    for first in filter(None, from_all_ranks(problem)):
        warn(f"the run goes on without an auxiliary model, as it {first}")
        return None
    return model


def _load_second(plan: Plan) -> Classifier:
    backbone, module = load_backbone(str(plan.settings.second_backbone), plan.settings.second_image_size)
    changes = {"backbone": backbone, "frozen": True, "group_size": 1, "whitened_layers": None}
    return FrozenBackbone(plan.model.config.model_copy(update=changes), module)


def _load_names(plan: Plan) -> Tensor:
    checkpoint = str(plan.settings.weights or plan.settings.backbone)
    return embed_names(checkpoint, plan.model.config.classes, plan.fabric.device)


def _with_second_backbone(
    second: Classifier, votes: bool, plan: Plan, cache: RowCache, domain: Domain
) -> Domain:
    """As a voter it sees every image. Otherwise it sees only those that it is asked about."""

    def features(rows: np.ndarray, cache: RowCache) -> Rows:
        paths = [domain.images.paths[row] for row in rows]
        pixels = read_again(paths, second.config.spec_of(domain.number), cache, together=votes)
        return inputs_for(
            second, pixels, cache, plan.fabric.device, together=votes, fast=plan.settings.fast_features
        )

    if not votes:
        return replace(
            domain, auxiliary=LazyRows(lambda rows: features(rows, RowCache()).take(range(len(rows))))
        )
    whole = features(np.arange(len(domain.images)), cache)
    return replace(domain.voting(second=whole), auxiliary=whole)


def _seen_by(look: Callable[[Tensor], Tensor], plan: Plan, domain: Domain, rows: np.ndarray) -> Tensor:
    device = plan.fabric.device
    seen = [look(as_inputs(sent(batch, device))) for batch in domain.inputs.batches(rows, device)]
    return torch.cat(seen)
