"""The stage that trains a transformer through adapters. It leaves a frozen backbone, and its features."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from adapt.callback import quietly, say
from adapt.data.augmentation import find_invariances, probe_rows
from adapt.data.features import inputs_for, with_inputs
from adapt.data.rows import StoredRows
from adapt.distributed import in_first_process
from adapt.evaluation.evidence import Measurement
from adapt.evaluation.intervals import Z
from adapt.images.datasets.label_sets import strata
from adapt.pipeline.measure import measure
from adapt.pipeline.train import Trained, of_the_head, pseudo_label, train
from adapt.training.loop import Loop, Progress, Round
from adapt.training.state import State

Measurements = list[Measurement | None]


def train_backbone(start: State, augmentations: dict[str, bool], this: Round) -> tuple[State, Progress]:
    """It starts from a head on the frozen features, and never learns a withheld label."""
    targets = start.data.targets
    blind = replace(start.data, targets=[replace(each, labels=each.training_labels) for each in targets])
    with quietly(warn=True):
        first = train(pseudo_label(of_the_head(replace(start, data=blind)))).state

    settings = start.settings.model_copy(update=augmentations)
    torch.manual_seed(settings.seed)
    state = replace(
        start,
        model=first.model.with_adapters(settings),
        data=blind.map(lambda each: replace(each, inputs=each.images.pixels, mirrored=None)),
        settings=settings,
        pseudo_labels=first.pseudo_labels if settings.refresh_steps else (),
    )
    if not state.data.sources:
        state.model.prepare_source_free()
    state, progress = Loop(state, this).run()

    merged = state.model.merged()
    data = with_inputs(merged, _as_learnt(start).data, start.settings)
    # The classes' names fit the backbone as it was.
    return of_the_head(replace(start, model=merged, data=replace(data, names=None))), progress


def better_frozen_model(start: State, measurements: Measurements) -> tuple[Trained | None, Measurements]:
    """The guard: a head on the backbone as it came, if the labels show that to be better."""
    with quietly(warn=True):
        state = pseudo_label(of_the_head(_as_learnt(start)))
        frozen = train(state)
    choose = _more_precise_of if start.model.config.multi_label else _better_of
    keeps_frozen, measurements = choose(measurements, measure(state, frozen.state))
    if keeps_frozen:
        say("Kept      the frozen model, which your labels show to be better than the one with adapters.")
    return frozen if keeps_frozen else None, measurements


def _as_learnt(state: State) -> State:
    """To a head that follows the adapters, the labels that those had are an earlier model's."""
    targets = [
        replace(
            each,
            seen=np.union1d(each.seen, replace(each, labels=each.training_labels).answered),
            withheld=each.withheld[:0],
        )
        for each in state.data.targets
    ]
    return replace(state, data=replace(state.data, targets=targets))


def harmless_augmentations(start: State) -> dict[str, bool]:
    """Of those that the user has left open. With no source to show it, none is."""
    asked = start.settings.probed_augmentations
    if not asked or not start.data.sources:
        return dict.fromkeys(asked, False)
    found = in_first_process(lambda: _invariances(start))
    say("Augment   " + ", ".join(f"{name} {'on' if found[name] else 'off'}" for name in asked))
    return {name: found[name] for name in asked}


def _invariances(start: State) -> dict[str, bool]:
    source, fast = start.data.sources[0], start.settings.fast_features

    def encode(pixels: Tensor) -> Tensor:
        rows = StoredRows(pixels.numpy())
        features = inputs_for(start.model, rows, start.data.cache, start.fabric.device, fast=fast)
        return features.take(range(len(rows)))

    rows = probe_rows(labels := strata(source.truth()))
    return find_invariances(encode, source.images.pixels.take(rows), torch.from_numpy(labels[rows]))


def _better_of(tuned: Measurements, frozen: Measurements) -> tuple[bool, Measurements]:
    """The frozen model must lead by more than one standard error.

    Each image is scored by the model that the other images choose, so the choice flatters no measurement.
    """
    pairs = list(zip(tuned, frozen, strict=True))
    leads = [
        np.subtract(old.hits, new.hits, dtype=int) if new and old else np.zeros(0, int) for new, old in pairs
    ]
    lead, disputed = sum(each.sum() for each in leads), sum(np.abs(each).sum() for each in leads)
    keeps_frozen = lead > np.sqrt(disputed)
    measurements: Measurements = [
        (old if keeps_frozen else new)._replace(
            hits=np.where(lead - own > np.sqrt(disputed - np.abs(own)), old.hits, new.hits)
        )
        if new and old
        else None
        for (new, old), own in zip(pairs, leads, strict=True)
    ]
    return keeps_frozen, measurements


def _more_precise_of(tuned: Measurements, frozen: Measurements) -> tuple[bool, Measurements]:
    """The same lead, in mean average precision."""
    leads = [old.gain_over(new.hits) for new, old in zip(tuned, frozen, strict=True) if new and old]
    keeps_frozen = sum(lead - (high - low) / (2 * Z) for lead, low, high in leads) > 0
    return keeps_frozen, frozen if keeps_frozen else tuned
