"""labelled.safetensors: what a run keeps about the images whose labels it had."""

import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from adapt.data.domains import no_sketches
from adapt.files import DIGITS_KEPT
from adapt.runs.files import read_tensors, reading, under_prefix, with_prefix, write_tensors


class LabelledSample(NamedTuple):
    """Labels that may measure, each scored by a model that has not learnt it.

    An image that stands for near copies without a label is here once for each of them.
    """

    paths: list[str]
    labels: np.ndarray  # [N], positions in the run's classes or NONE_OF_THESE; or [N, classes] of 1, 0 and -1
    groups: np.ndarray  # [N], a number that near copies share
    probabilities: np.ndarray  # [N, classes], with the run's prior and temperature
    unfamiliar: np.ndarray  # [N]
    skipped: int = 0  # further images, which got no answer

    def of(self, rows: np.ndarray) -> "LabelledSample":
        skipped = math.ceil(self.skipped * len(rows) / len(self.labels))
        labels, groups, probabilities = self.labels[rows], self.groups[rows], self.probabilities[rows]
        paths = [self.paths[row] for row in rows]
        return LabelledSample(paths, labels, groups, probabilities, self.unfamiliar[rows], skipped)


@dataclass(frozen=True)
class Labelled:
    samples: dict[str, LabelledSample] = field(default_factory=dict)  # of each target that was measured
    features: dict[str, Tensor] = field(default_factory=dict)  # of each target's labelled images
    source: set[str] = field(default_factory=set)  # digests of the source's images
    sketches: np.ndarray = field(default_factory=no_sketches)  # of all those images

    def write(self, path: Path) -> None:
        tensors = with_prefix("features", self.features) | {
            f"sample.{target}.{name}": torch.as_tensor(getattr(sample, name))
            for target, sample in self.samples.items()
            for name in LabelledSample._fields[1:]
        }
        source = np.frombuffer(bytes.fromhex("".join(sorted(self.source))), np.uint8)
        tensors |= {"source": torch.tensor(source), "sketches": torch.tensor(self.sketches)}
        write_tensors(path, tensors, {target: sample.paths for target, sample in self.samples.items()})

    @classmethod
    def read(cls, path: Path) -> Self:
        """Formats 1 and 2 have no such file. Format 3 has no sketches, skips or unfamiliar images."""
        if not path.exists():
            return cls()
        (tensors, paths), samples = read_tensors(path), {}
        with reading(path):
            for target, own in paths.items():
                found = {"unfamiliar": torch.zeros(len(own), dtype=torch.bool), "skipped": torch.tensor(0)}
                found |= under_prefix(f"sample.{target}", tensors)
                labels, groups, probabilities, unfamiliar = (
                    found[name].numpy() for name in LabelledSample._fields[1:-1]
                )
                samples[target] = LabelledSample(
                    own, labels, groups, probabilities, unfamiliar, int(found["skipped"])
                )
            source = {bytes(each).hex() for each in tensors["source"].numpy().reshape(-1, DIGITS_KEPT // 2)}
            sketches = np.asarray(tensors.get("sketches", no_sketches()))
            return cls(samples, under_prefix("features", tensors), source, sketches)
