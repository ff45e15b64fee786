"""What training estimates afresh from time to time: pseudo-labels, and the whitening statistics."""

import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import cast

import numpy as np
import torch
from lightning_fabric import Fabric
from torch import Tensor

from adapt.data.domains import NONE_OF_THESE, UNLABELLED, Domain
from adapt.data.rows import LEAST_PER_BATCH
from adapt.distributed import from_all_ranks, in_first_process
from adapt.evaluation.evidence import unknown_share
from adapt.images.datasets.label_sets import truth_of
from adapt.nn.classifier import as_inputs, sent
from adapt.nn.convert import copy_statistics, measuring
from adapt.nn.whitening import split_batch, whitening_layers
from adapt.pseudolabels.estimate import Features, PseudoLabeller, TargetEstimate
from adapt.pseudolabels.label_sets import SetLabeller
from adapt.pseudolabels.shift import find_unknown
from adapt.training.sampler import Pool, pools
from adapt.training.state import PseudoLabels, State

USUALLY_PSEUDO_LABELLED, PSEUDO_LABELLED_PER_CLASS = 4096, 48
LEAST_OF_THE_SOURCE, LEAST_PER_CLASS = 512, 8


def refresh(state: State, interval: int) -> State:
    """The first process leads, and alone keeps the corrections. The others embed images for it."""
    if state.fabric.is_global_zero:
        find = _from_teacher if is_taught(state, interval) else _from_features
        began = time.monotonic()
        found = find(state, np.random.default_rng([state.settings.seed, interval, 1]))
        state = replace(state, pseudo_labels=tuple(found), refresh_seconds=time.monotonic() - began)
        in_first_process(lambda: None)  # dismisses the others
    else:
        while request := in_first_process(lambda: None):
            _embed_together(state, *request)
    return with_given_labels(state)


def with_given_labels(state: State) -> State:
    """Correct the first process's estimates by the labels that are not withheld, and share them."""

    def corrected() -> list[PseudoLabels]:
        pairs = zip(state.pseudo_labels, state.data.targets, strict=True)
        return [PseudoLabels(own.rows, _corrected(own, domain)) for own, domain in pairs]

    shared = in_first_process(corrected)
    if state.fabric.is_global_zero:
        pairs = zip(state.pseudo_labels, shared, strict=True)
        shared = [replace(own, estimate=new.estimate) for own, new in pairs]
    return replace(state, pseudo_labels=tuple(shared))


def is_taught(state: State, interval: int) -> bool:
    settings = state.settings
    return bool(settings.teacher) and interval * state.interval < settings.taught_share * state.steps


def _corrected(own: PseudoLabels, domain: Domain) -> TargetEstimate:
    labels = torch.from_numpy(truth_of(domain.classes, domain.training_labels[own.rows]))
    return own.estimate.corrected(own.correction, labels) if own.correction else own.estimate


def _from_teacher(state: State, random: np.random.Generator) -> list[PseudoLabels]:
    found = []
    for domain in state.data.targets:
        assert domain.teacher is not None
        rows = _draw(domain, state.interval * state.images_per_step, random)
        found.append(PseudoLabels(rows, _labeller(state).taught(domain.teacher[rows])))
    return found


def _labeller(state: State, measures_gap: bool = False) -> PseudoLabeller:
    settings, config = state.settings, state.model.config
    if config.multi_label:
        return SetLabeller(len(config.classes), measures_gap=measures_gap, shares=config.shares)
    return PseudoLabeller(
        len(config.classes),
        alignment=settings.distribution_alignment,
        tolerance=settings.label_shift_tolerance,
        measures_gap=measures_gap,
        shared_space=settings.weigh_explanations,
        target_classes=state.target_classes,
    )


def _from_features(state: State, random: np.random.Generator) -> list[PseudoLabels]:
    settings, model, found = state.settings, state.model, []
    source, labels = _source_features(state, random)
    shows_gap = source.pretrained is not None or not model.hides_domain_gap
    labeller = _labeller(state, settings.weigh_by_domain_gap and shows_gap)
    usual = USUALLY_PSEUDO_LABELLED if state.steps else model.sample_size
    most = max(usual, PSEUDO_LABELLED_PER_CLASS * len(model.config.classes))
    for position, domain in enumerate(state.data.targets):
        rows = _draw(domain, min(most, state.interval * state.images_per_step), random)
        target = _features(state, [(domain, rows)])
        given = torch.from_numpy(domain.training_labels[rows]).to(labels.device)
        unknown = find_unknown(target.current, given >= 0, given == NONE_OF_THESE, unknown_share(domain))
        if (aside := unknown.cpu().numpy() & (domain.labels[rows] == UNLABELLED)).any():
            rows = rows[~aside]
            target = _features(state, [(domain, rows)])
        # The first verdict on the type of shift stands for as long as the features do.
        stands = state.pseudo_labels and model.caches_features
        shift_type = state.pseudo_labels[position].estimate.shift_type if stands else None
        if state.data.has_only_a_head:
            with state.fabric.autocast():
                logits = _source_votes(state, domain, rows)
            estimate = labeller.source_free(target, logits.to(labels.device))
        else:
            estimate = labeller(source, labels, target, shift_type)
        correction = labeller.correction(source, labels, target, estimate) if domain.has_labels else None
        found.append(PseudoLabels(rows, estimate.cpu(), correction))
    return found


def _source_votes(state: State, domain: Domain, rows: np.ndarray) -> Tensor:
    """Those of the imported head, or of a black box, whose probabilities may have been rounded to 0."""
    if domain.teacher is None:
        return domain.outputs(state.model, rows).logits
    return state.model.task.logits(domain.teacher[rows], 1e-9)


def _draw(domain: Domain, count: int, random: np.random.Generator) -> np.ndarray:
    """Rows at random. Those that the user has answered come first, and fill up to half."""
    shuffled = random.permutation(domain.training)
    is_answered = domain.labels[shuffled] != UNLABELLED
    is_first = is_answered & (is_answered.cumsum() <= count // 2)
    return np.concatenate([shuffled[is_first], shuffled[~is_first]])[:count]


def _source_features(state: State, random: np.random.Generator) -> tuple[Features, Tensor]:
    """With their labels. All classes count alike."""
    sources, sample, device = state.data.sources, state.data.source_sample, state.model.algebra_device
    if sample is not None:
        voters = () if sample.is_of_head else state.data.targets[0].voters
        votes = {name: getattr(sample, name).to(device) for name in voters}
        features = state.model.for_neighbours(sample.features.to(device))
        return Features(features, **votes), sample.labels.to(device)
    count = max(
        state.model.sample_size // 2, LEAST_OF_THE_SOURCE, LEAST_PER_CLASS * len(state.model.config.classes)
    )
    drawn = []
    for domain in sources:
        positions = Pool.balanced(domain).draw(count // len(sources), random)
        drawn.append((domain, np.unique(domain.training[positions])))
    labels = np.concatenate([domain.truth(rows) for domain, rows in drawn])
    return _features(state, drawn), torch.from_numpy(labels).to(device)


def _features(state: State, drawn: list[tuple[Domain, np.ndarray]]) -> Features:
    device = state.model.algebra_device
    with state.fabric.autocast():
        current = torch.cat([_current_features(state, *each) for each in drawn]).to(device)
        votes = {
            name: torch.cat([domain.voters[name].take(rows) for domain, rows in drawn]).to(device)
            for name in drawn[0][0].voters
        }
    return Features(state.model.for_neighbours(current), **votes)


def _current_features(state: State, domain: Domain, rows: np.ndarray) -> Tensor:
    """The type of shift is judged in one space: the backbone's, or that of the source's statistics."""
    shared = state.settings.weigh_explanations
    if shared and state.data.sources and state.model.caches_features:
        return domain.inputs.take(rows)
    statistics = 0 if shared else None
    if state.model.caches_features or not 1 < state.fabric.world_size <= len(rows):
        return domain.outputs(state.model, rows, statistics).features
    request = domain.number, rows, statistics, [each.cpu() for each in state.model.network.buffers()]
    return _embed_together(state, *in_first_process(lambda: request))


def _embed_together(
    state: State, number: int, rows: np.ndarray, statistics: int | None, buffers: list[Tensor]
) -> Tensor:
    """Each process takes a share. Their moving averages differ, so all take the first one's `buffers`."""
    for own, first in zip(state.model.network.buffers(), buffers, strict=True):
        own.copy_(first)
    domain = next(each for each in state.data.domains if each.number == number)
    share = np.array_split(rows, state.fabric.world_size)[state.fabric.global_rank]
    with state.fabric.autocast():
        return torch.cat(from_all_ranks(domain.outputs(state.model, share, statistics).features))


def fit_statistics(state: State, count: int) -> None:
    """Of each domain, in place, from `count` unaugmented images with the common class prior."""
    network, (sources, targets, _) = state.model.network, pools(state)
    if not state.method.statistics_per_domain:
        _estimate(state, 0, sources, count)
        copy_statistics(network, 0, to=slice(None))
        sources = []
    for pool in sources + (targets if state.method.fits_target_statistics else []):
        _estimate(state, pool.domain.number, [pool], count)
    for position, domain in enumerate(state.data.targets):
        if not state.adapts(position):
            copy_statistics(network, 0, to=slice(domain.number, domain.number + 1))


def keep_absent_classes(state: State) -> None:
    """With no source images to replay for them, the source's statistics serve (Schneider et al., 2020)."""
    share = 1 - len(state.target_classes) / len(state.model.config.classes)
    for layer in whitening_layers(state.model.network):
        for statistics in (layer.running_mean, layer.running_covariance):
            statistics[-1].lerp_(statistics[0], share)


@torch.no_grad()
def _estimate(state: State, domain: int, pools: Sequence[Pool], count: int) -> None:
    network, fabric = state.model.network, state.fabric
    with fabric.autocast(), split_batch(network, state.model.config.only(domain)):
        for seen, batch in enumerate(_mixed_batches(pools, count, fabric), 1):
            with measuring(network, momentum=1 / seen):
                network(as_inputs(sent(batch, fabric.device)))
    if fabric.world_size > 1:
        for layer in whitening_layers(network):
            for statistics in (layer.running_mean, layer.running_covariance):
                statistics[domain] = cast(Tensor, fabric.all_reduce(statistics[domain].clone()))


def _mixed_batches(pools: Sequence[Pool], count: int, fabric: Fabric) -> Iterator[Tensor]:
    random = np.random.default_rng(0)
    # Weighted draws repeat some images and miss others, so small pools are gone through twice.
    count = max(LEAST_PER_BATCH * fabric.world_size, min(count, 2 * max(len(pool) for pool in pools)))
    batches = math.ceil(count / fabric.world_size / pools[0].domain.inputs.batch_size)
    each = math.ceil(count / len(pools))
    drawn = [np.array_split(pool.draw(each, random), batches * fabric.world_size) for pool in pools]
    for number in range(fabric.global_rank, batches * fabric.world_size, fabric.world_size):
        parts = zip(pools, drawn, strict=True)
        yield torch.cat([pool.take(positions[number]) for pool, positions in parts])
