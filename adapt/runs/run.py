"""A finished run: the model, what was fitted for each target, and the samples kept with it."""

import copy
import os
import re
from dataclasses import dataclass, field
from functools import cached_property
from typing import Self

import numpy as np
import torch
from torch import Tensor, nn

from adapt.data.collection import read_again
from adapt.data.domains import SourceSample
from adapt.data.features import inputs_for
from adapt.data.rows import RowCache
from adapt.errors import InputError
from adapt.images.datasets.label_sets import classes_for
from adapt.nn.classifier import Classifier
from adapt.nn.networks import build
from adapt.nn.novelty import THRESHOLD, Novelty
from adapt.nn.whitening import whitening_layers
from adapt.runs.earlier_releases import current_tensors
from adapt.runs.files import read_tensors, reading, under_prefix, with_prefix, write_tensors
from adapt.runs.folder import Record, RunFolder
from adapt.runs.labelled import Labelled
from adapt.runs.summary import Summary
from adapt.tasks.single_label import Array


@dataclass(frozen=True)
class Calibration:
    """What turns features and logits into a target's answers: prior, temperature, signature and novelty."""

    temperature: Tensor  # a scalar that divides the logits
    signature_weight: Tensor  # [D, features]; D is 0 if the target was too small to describe
    signature_bias: Tensor
    drift_threshold: Tensor
    prior_bias: Tensor = field(default_factory=lambda: torch.zeros(()))  # older runs have none
    novelty: Novelty | None = None  # older runs and tiny targets have none
    thresholds: Tensor | None = (
        None  # [classes], which a label's probability reaches, if an image has several
    )

    @classmethod
    def from_tensors(cls, tensors: dict[str, Tensor]) -> Self:
        novelty = under_prefix("novelty", tensors)
        own = {name: tensor for name, tensor in tensors.items() if "." not in name}
        return cls(**own, novelty=Novelty(**novelty) if novelty else None)

    def is_unfamiliar(self, features: Tensor) -> np.ndarray:
        return (self.novelty(features) > THRESHOLD).numpy() if self.novelty else np.zeros(len(features), bool)

    def tensors(self) -> dict[str, Tensor]:
        own = {name: value for name, value in vars(self).items() if isinstance(value, Tensor)}
        return own | with_prefix("novelty", self.novelty.state_dict() if self.novelty else {})


class Predictor(nn.Module):
    """Pixels, uint8 [N, H, W, C], to probabilities, the drift signature and any novelty: what is exported."""

    temperature: Tensor
    signature_weight: Tensor
    signature_bias: Tensor
    drift_threshold: Tensor
    prior_bias: Tensor

    def __init__(self, model: Classifier, calibration: Calibration) -> None:
        super().__init__()
        self.model, self.novelty = model, copy.deepcopy(calibration.novelty)
        for name, value in vars(calibration).items():
            if isinstance(value, Tensor):
                self.register_buffer(name, value)

    def forward(self, pixels: Tensor) -> tuple[Tensor, ...]:
        features, logits = self.model(pixels)
        signature = nn.functional.linear(features, self.signature_weight, self.signature_bias)
        outputs = self.model.task.probabilities(logits + self.prior_bias, self.temperature), signature
        return (*outputs, self.novelty(features)) if self.novelty else outputs


@dataclass(frozen=True)
class Run:
    folder: RunFolder
    record: Record
    model: Classifier
    calibrations: dict[str, Calibration]  # by target
    labelled: Labelled = field(default_factory=Labelled)

    @cached_property
    def classes(self) -> list[str]:
        return classes_for(self.record.config.classes, self.record.config.multi_label)

    @property
    def summary(self) -> Summary:
        return self.folder.read_summary()

    def target_name(self, target: str | None = None) -> str:
        config = self.record.config
        return config.targets[config.target_domain(target) - len(config.sources)]

    def mark(self, target: str) -> str:
        """What the names of a target's sheets carry, as in check.night.csv. Empty for the first target."""
        targets = self.record.config.targets
        words = [re.sub(r"\W+", "_", name)[:40].lower() for name in targets]
        number = targets.index(target)
        return f".{words[number]}{f'_{number + 1}' * (words.count(words[number]) > 1)}" if number else ""

    def predictor(self, target: str | None = None) -> Predictor:
        """A copy of the model, in evaluation mode, that takes every image to be from this target."""
        model = copy.deepcopy(self.model).requires_grad_(False)
        for layer in whitening_layers(model):
            layer.shares = tuple(model.config.only(model.config.target_domain(target)))
        return Predictor(model, self.calibrations[self.target_name(target)]).eval()

    def probabilities(self, target: str, logits: Tensor) -> Tensor:
        """Calibrated, as the exported model gives them."""
        calibration = self.calibrations[target]
        return self.model.task.probabilities(logits + calibration.prior_bias, calibration.temperature)

    def thresholds(self, target: str) -> dict[str, float] | None:
        own = self.calibrations[target].thresholds
        return None if own is None else dict(zip(self.classes, own.tolist(), strict=True))

    def labels(self, target: str, probabilities: Array) -> list[str]:
        """Each image's answer, as a sheet has it."""
        task = self.model.task
        return task.texts(self.classes, task.decide(probabilities, self.calibrations[target].thresholds))

    def answer(self, target: str, paths: list[str], device: torch.device, exact: bool = True) -> Tensor:
        """The probabilities of a target's files. A lone target goes by any name.

        Unless `exact`, they come from such features as the run trained on, which are likely to be cached.
        """
        config, cache = self.record.config, RowCache()
        name = self.target_name(target if len(config.targets) > 1 else None)
        number = config.target_domain(name)
        fast = not exact and self.record.settings.get("fast_features", False)
        pixels = read_again(paths, config.spec_of(number), cache)
        inputs = inputs_for(self.model, pixels, cache, device, fast=fast)
        logits = self.model.to(device).outputs(inputs.batches(np.arange(len(paths))), number).logits
        self.model.cpu()
        return self.probabilities(name, logits)

    def target_sample(self, target: str | None = None) -> np.ndarray:
        """Some of the target's images, uint8 [N, H, W, C], to calibrate and verify an export."""
        with reading(self.folder.samples):
            pixels = under_prefix("pixels", read_tensors(self.folder.samples)[0])
            if not pixels:  # the run was imported
                return np.zeros((0, *self.record.config.spec.shape), np.uint8)
            return pixels[self.target_name(target)].numpy()

    def source_sample(self) -> SourceSample:
        with reading(self.folder.samples):
            return SourceSample(
                **current_tensors(under_prefix("source", read_tensors(self.folder.samples)[0]))
            )

    def save(self, source: SourceSample, pixels: dict[str, Tensor]) -> None:
        tensors = with_prefix("model", self.model.state_dict())
        for position, name in enumerate(self.record.config.targets):
            tensors |= with_prefix(f"readout.{position}", self.calibrations[name].tensors())
        write_tensors(self.folder.model, tensors)
        self.labelled.write(self.folder.labelled)
        write_tensors(
            self.folder.samples, with_prefix("source", source.tensors()) | with_prefix("pixels", pixels)
        )


def load_run(path: str | os.PathLike[str]) -> Run:
    """Open a finished run, on the CPU. This needs neither its image folders nor a network."""
    folder = RunFolder(path)
    record = folder.read_record()
    if not folder.summary.exists():
        raise InputError(f"the run '{path}' has not finished; give its command again with --resume")
    tensors, _ = read_tensors(folder.model)
    with reading(folder.record), torch.random.fork_rng(devices=[]):
        model = build(record.config).eval()
        model.load_state_dict(under_prefix("model", tensors))
        calibrations = {
            name: Calibration.from_tensors(under_prefix(f"readout.{position}", tensors))
            for position, name in enumerate(record.config.targets)
        }
    return Run(folder, record, model, calibrations, Labelled.read(folder.labelled))
