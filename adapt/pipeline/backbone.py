"""The stage that trains a transformer through adapters. It leaves a frozen backbone, and its features."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from adapt.callback import quietly, say
from adapt.data.augmentation import find_invariances, probe_rows
from adapt.data.domains import Data
from adapt.data.features import inputs_for, with_inputs
from adapt.data.rows import StoredRows
from adapt.distributed import in_first_process
from adapt.evaluation.evidence import Measurement
from adapt.pipeline.measure import measure
from adapt.pipeline.train import Trained, of_the_head, pseudo_label, train
from adapt.runs.folder import RunFolder
from adapt.training.loop import Loop, Progress
from adapt.training.state import State

Measurements = list[Measurement | None]


class TrainedBackbone(NamedTuple):
    progress: Progress
    before: Data  # with the frozen features


def train_backbone(start: State, folder: RunFolder | None) -> tuple[State, TrainedBackbone]:
    """It starts from a head on the frozen features, and never learns a withheld label."""
    targets = start.data.targets
    blind = replace(start.data, targets=[replace(each, labels=each.training_labels) for each in targets])
    with quietly(warn=True):
        first = train(pseudo_label(of_the_head(replace(start, data=blind)))).state

    settings = start.settings.model_copy(update=in_first_process(lambda: _harmless_augmentations(start)))
    torch.manual_seed(settings.seed)
    state = replace(
        start,
        model=first.model.with_adapters(settings),
        data=blind.map(lambda each: replace(each, inputs=each.images.pixels, mirrored=None)),
        settings=settings,
        pseudo_labels=first.pseudo_labels if settings.refresh_steps else (),
    )
    state, progress = Loop(state, folder).run()

    # To the next head, the labels that the adapters had are those of an earlier model.
    seen = [np.union1d(each.seen, own.answered) for each, own in zip(targets, blind.targets, strict=True)]
    targets = [replace(each, seen=rows, withheld=rows[:0]) for each, rows in zip(targets, seen, strict=True)]
    frozen, merged = replace(start.data, targets=targets), state.model.merged()
    data = replace(
        with_inputs(merged, frozen, start.settings), names=None
    )  # those fit the backbone as it was
    return of_the_head(replace(start, model=merged, data=data)), TrainedBackbone(progress, frozen)


def guarded_by_the_frozen_model(
    start: State, backbone: TrainedBackbone, trained: Trained, measurements: Measurements
) -> tuple[Trained, Measurements]:
    """Where labels measure, the run keeps the frozen model if they show it to be better."""
    if any(measurements):
        with quietly(warn=True):
            state = pseudo_label(of_the_head(replace(start, data=backbone.before)))
            frozen = train(state)
        keeps_frozen, measurements = _better_of(measurements, measure(state, frozen.state))
        if keeps_frozen:
            say("Kept      the frozen model, which your labels show to be better than the one with adapters.")
            trained = frozen
    return Trained(replace(trained.state, steps=start.steps), backbone.progress, start.steps), measurements


def _harmless_augmentations(start: State) -> dict[str, bool]:
    """Of those that the user has left open."""
    source, cache, asked = start.data.sources[0], start.data.cache, start.settings.probed_augmentations
    if not asked:
        return {}

    def encode(pixels: Tensor) -> Tensor:
        rows = StoredRows(pixels.numpy())
        features = inputs_for(
            start.model, rows, cache, start.fabric.device, fast=start.settings.fast_features
        )
        return features.take(range(len(rows)))

    rows = probe_rows(source.labels)
    found = find_invariances(encode, source.images.pixels.take(rows), torch.from_numpy(source.labels[rows]))
    chosen: dict[str, bool] = {name: found[name] for name in asked}
    say(
        "Augment   "
        + ", ".join(f"{name} {'on' if on else 'off, as it hides the class'}" for name, on in chosen.items())
    )
    return chosen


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
