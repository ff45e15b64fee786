"""A transformer's training: a head, then adapters, then a new head on the features that they give."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from adapt.callback import quietly, say
from adapt.data.domains import Data
from adapt.data.features import inputs_for, with_inputs
from adapt.data.invariances import find_invariances, probe_rows
from adapt.distributed import in_first_process
from adapt.evaluation.evidence import Measurement, measurable
from adapt.hardware import launch
from adapt.nn.classifier import Classifier
from adapt.nn.networks import FrozenBackbone
from adapt.runs.folder import RunFolder
from adapt.training.loop import Loop, Validate
from adapt.training.stages import Trained, pseudo_label, train
from adapt.training.state import State, budget


def fine_tune(start: State, folder: RunFolder | None = None, validate: Validate | None = None) -> Trained:
    """Half of a labelled random sample never reaches the adapters. It measures, and picks the model."""
    targets = [replace(each, withheld=measurable(each, every=2)) for each in start.data.targets]
    blind = replace(start.data, targets=[replace(each, labels=each.training_labels) for each in targets])
    first = _fit_head(start, start.model, blind).state

    settings = start.settings.model_copy(update=in_first_process(lambda: _harmless_augmentations(start)))
    torch.manual_seed(settings.seed)
    model = first.model.with_adapters(settings)
    pixels = blind.map(lambda each: replace(each, inputs=each.images.pixels, mirrored=None))
    pseudo_labels = first.pseudo_labels if settings.refresh_steps else ()
    state = replace(start, model=model, data=pixels, settings=settings, pseudo_labels=pseudo_labels)
    state, progress = Loop(state, folder, validate).run()

    # To the new head, the labels that the adapters had are those of an earlier model.
    seen = [np.union1d(each.seen, own.answered) for each, own in zip(targets, blind.targets, strict=True)]
    data = replace(
        start.data,
        targets=[replace(each, seen=rows) for each, rows in zip(start.data.targets, seen, strict=True)],
    )
    merged = state.model.merged()
    embedded = with_inputs(merged, data, start.settings)
    tuned = _fit_head(start, merged, replace(embedded, names=None))  # those fit only the backbone as it was
    if any(tuned.measurements):
        tuned = _better_of(tuned, _fit_head(start, start.model, data))
    return replace(
        tuned, state=replace(tuned.state, steps=start.steps), progress=progress, chosen_step=start.steps
    )


def head_state(start: State, model: Classifier, data: Data) -> State:
    """Of a frozen run within one with adapters."""
    settings, device = start.settings.for_the_head(), start.fabric.device
    steps = budget(settings, FrozenBackbone, device, [len(each.images) for each in data.domains])
    return State(model, data, settings, steps, launch(device, settings.precision))


def _fit_head(start: State, model: Classifier, data: Data) -> Trained:
    with quietly(warn=True):
        return train(pseudo_label(head_state(start, model, data)))


def _harmless_augmentations(start: State) -> dict[str, bool]:
    """Of those that the user has left open."""
    source, cache, asked = start.data.sources[0], start.data.cache, start.settings.probed_augmentations
    if not asked:
        return {}

    def encode(pixels: Tensor) -> Tensor:
        rows = cache.store(pixels.numpy(), len(pixels))
        features = inputs_for(
            start.model, rows, cache, start.fabric.device, fast=start.settings.fast_features
        )
        return features.take(range(len(rows)))

    rows = probe_rows(source.labels)
    found = find_invariances(encode, source.images.pixels.take(rows), torch.from_numpy(source.labels[rows]))
    chosen: dict[str, bool] = {name: getattr(found, name) for name in asked}
    say(
        "Augment   "
        + ", ".join(f"{name} {'on' if on else 'off, as it hides the class'}" for name, on in chosen.items())
    )
    return chosen


def _better_of(tuned: Trained, frozen: Trained) -> Trained:
    """The frozen model must lead by more than one standard error.

    Each image is scored by the model that the other images choose, so the choice flatters no measurement.
    """
    pairs = list(zip(tuned.measurements, frozen.measurements, strict=True))
    leads = [
        np.subtract(old.hits, new.hits, dtype=int) if new and old else np.zeros(0, int) for new, old in pairs
    ]
    lead, disputed = sum(each.sum() for each in leads), sum(np.abs(each).sum() for each in leads)
    keeps_frozen = lead > np.sqrt(disputed)
    measurements: list[Measurement | None] = [
        (old if keeps_frozen else new)._replace(
            hits=np.where(lead - own > np.sqrt(disputed - np.abs(own)), old.hits, new.hits)
        )
        if new and old
        else None
        for (new, old), own in zip(pairs, leads, strict=True)
    ]
    if keeps_frozen:
        say("Kept      the frozen model, which your labels show to be better than the one with adapters.")
    return replace(frozen if keeps_frozen else tuned, measurements=measurements)
