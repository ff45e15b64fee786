"""A finished run: the model, what was fitted for each target, and the samples kept with it."""

import copy
import os
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from adapt.errors import InputError
from adapt.nn.classifier import Classifier
from adapt.nn.novelty import Novelty
from adapt.nn.whitening import whitening_layers
from adapt.runs.files import read_json, read_tensors, reading, under_prefix, with_prefix, write_tensors
from adapt.runs.folder import Record, RunFolder


@dataclass
class Readout:
    """What turns features and logits into a target's answers: prior, temperature, signature and novelty."""

    temperature: Tensor  # a scalar that divides the logits
    signature_weight: Tensor  # [D, features]; D is 0 if the target was too small to describe
    signature_bias: Tensor
    drift_threshold: Tensor
    prior_bias: Tensor = field(
        default_factory=lambda: torch.zeros(())
    )  # added to the logits; older runs have none
    novelty: Novelty | None = None  # older runs and tiny targets have none

    @classmethod
    def from_tensors(cls, tensors: dict[str, Tensor]) -> Self:
        novelty = under_prefix("novelty", tensors)
        own = {name: tensor for name, tensor in tensors.items() if "." not in name}
        return cls(**own, novelty=Novelty(**novelty) if novelty else None)

    def tensors(self) -> dict[str, Tensor]:
        own = {name: value for name, value in vars(self).items() if isinstance(value, Tensor)}
        return own | with_prefix("novelty", self.novelty.state_dict() if self.novelty else {})


@dataclass
class SourceSample:
    """The model's view of some source images. It stands in for them when the run is retargeted."""

    features: Tensor
    logits: Tensor
    labels: Tensor
    held_out: Tensor  # true for an image that training never saw
    inner: Tensor | None = None  # a trained network's features before its last stage; older runs have none
    second: Tensor | None = None  # a frozen backbone's features of fewer images, to judge a trained network
    second_labels: Tensor | None = None

    def tensors(self) -> dict[str, Tensor]:
        return {name: value for name, value in vars(self).items() if value is not None}

    def unseen(self) -> tuple[Tensor, Tensor]:
        """The logits and labels of the held-out images, or of all if none was held out."""
        rows = self.held_out | ~self.held_out.any()
        return self.logits[rows], self.labels[rows]


class Predictor(nn.Module):
    """Pixels, uint8 [N, H, W, C], to probabilities, the drift signature and any novelty: what is exported."""

    temperature: Tensor
    signature_weight: Tensor
    signature_bias: Tensor
    drift_threshold: Tensor
    prior_bias: Tensor

    def __init__(self, model: Classifier, readout: Readout) -> None:
        super().__init__()
        self.model, self.novelty = model, copy.deepcopy(readout.novelty)
        for name, value in vars(readout).items():
            if isinstance(value, Tensor):
                self.register_buffer(name, value)

    def forward(self, pixels: Tensor) -> tuple[Tensor, ...]:
        features, logits = self.model(pixels)
        signature = nn.functional.linear(features, self.signature_weight, self.signature_bias)
        outputs = ((logits + self.prior_bias) / self.temperature).softmax(1), signature
        return (*outputs, self.novelty(features)) if self.novelty else outputs


@dataclass
class Run:
    folder: RunFolder
    record: Record
    model: Classifier
    readouts: dict[str, Readout]  # by target

    @property
    def classes(self) -> list[str]:
        return self.record.blueprint.classes

    @property
    def summary(self) -> dict[str, Any]:
        return read_json(self.folder.summary)

    def target_name(self, target: str | None = None) -> str:
        blueprint = self.record.blueprint
        return blueprint.targets[blueprint.target_domain(target) - len(blueprint.sources)]

    def predictor(self, target: str | None = None) -> Predictor:
        """A copy of the model, in evaluation mode, that takes every image to be from this target."""
        model = copy.deepcopy(self.model).requires_grad_(False)
        for layer in whitening_layers(model):
            layer.shares = tuple(model.blueprint.only(model.blueprint.target_domain(target)))
        return Predictor(model, self.readouts[self.target_name(target)]).eval()

    def target_sample(self, target: str | None = None) -> np.ndarray:
        """Some of the target's images, uint8 [N, H, W, C], to calibrate and verify an export."""
        with reading(self.folder.samples):
            return read_tensors(self.folder.samples)[0][f"pixels.{self.target_name(target)}"].numpy()

    def source_sample(self) -> SourceSample:
        with reading(self.folder.samples):
            return SourceSample(**under_prefix("source", read_tensors(self.folder.samples)[0]))

    def save(self, source: SourceSample, pixels: dict[str, Tensor]) -> None:
        tensors = with_prefix("model", self.model.state_dict())
        for position, name in enumerate(self.record.blueprint.targets):
            tensors |= with_prefix(f"readout.{position}", self.readouts[name].tensors())
        write_tensors(self.folder.model, tensors)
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
        model = Classifier(record.blueprint).eval()
        model.load_state_dict(under_prefix("model", tensors))
        readouts = {
            name: Readout.from_tensors(under_prefix(f"readout.{position}", tensors))
            for position, name in enumerate(record.blueprint.targets)
        }
    return Run(folder, record, model, readouts)
