"""labelled.safetensors: what a run keeps about the images whose labels it had."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from adapt.data.domains import no_sketches
from adapt.data.seen import DIGITS_KEPT
from adapt.runs.files import read_tensors, reading, with_prefix, write_tensors
from adapt.runs.folder import RunFolder

ARRAYS = ("labels", "groups", "probabilities")


class LabelledSample(NamedTuple):
    """Labels that may measure, each scored by a model that has not learnt it.

    An image that stands for near copies without a label is here once for each of them.
    """

    paths: list[str]
    labels: np.ndarray  # [N], positions in the run's classes, or NONE_OF_THESE
    groups: np.ndarray  # [N], a number that near copies share
    probabilities: np.ndarray  # [N, classes], with the run's prior and temperature
    unfamiliar: np.ndarray  # [N]
    skipped: int = 0  # further images, which got no answer

    def of(self, rows: np.ndarray) -> "LabelledSample":
        skipped = math.ceil(self.skipped * len(rows) / len(self.labels))
        arrays = (each[rows] for each in (self.labels, self.groups, self.probabilities, self.unfamiliar))
        return LabelledSample([self.paths[row] for row in rows], *arrays, skipped)  # type: ignore[call-arg]


def write_labelled(
    folder: RunFolder,
    samples: Mapping[str, LabelledSample],
    features: Mapping[str, Tensor],
    source: set[str],
    sketches: np.ndarray,
) -> None:
    """`samples` and `features` are by target, and `source` has digests of the source's images."""
    tensors = with_prefix("features", features) | {
        f"sample.{target}.{name}": torch.as_tensor(getattr(sample, name))
        for target, sample in samples.items()
        for name in (*ARRAYS, "unfamiliar", "skipped")
    }
    tensors["sketches"] = torch.tensor(sketches)
    tensors["source"] = torch.from_numpy(np.frombuffer(bytearray.fromhex("".join(sorted(source))), np.uint8))
    write_tensors(folder.labelled, tensors, {target: sample.paths for target, sample in samples.items()})


def read_labelled_sample(folder: RunFolder, target: str) -> LabelledSample | None:
    """None if the run had no random sample of this target."""
    tensors, paths = _read(folder)
    if target not in paths:
        return None
    with reading(folder.labelled):
        labels, groups, probabilities = (tensors[f"sample.{target}.{name}"].numpy() for name in ARRAYS)
        skipped = int(tensors.get(f"sample.{target}.skipped", 0))
        unfamiliar = np.asarray(tensors.get(f"sample.{target}.unfamiliar", np.zeros(len(labels), bool)))
        return LabelledSample(paths[target], labels, groups, probabilities, unfamiliar, skipped)


def read_labelled_features(folder: RunFolder, target: str) -> Tensor | None:
    """The model's features of the target's labelled images, by which to know their near copies."""
    return _read(folder)[0].get(f"features.{target}")


def read_source_digests(folder: RunFolder) -> set[str]:
    digits = _read(folder)[0].get("source", torch.zeros(0)).numpy().tobytes().hex()
    return {digits[start : start + DIGITS_KEPT] for start in range(0, len(digits), DIGITS_KEPT)}


def read_sketches(folder: RunFolder) -> np.ndarray:
    """Of all the images whose labels the run had."""
    return np.asarray(_read(folder)[0].get("sketches", no_sketches()))


def _read(folder: RunFolder) -> tuple[dict[str, Tensor], dict[str, list[str]]]:
    """Imported runs, and those of formats 1 and 2, have no such file."""
    return read_tensors(folder.labelled) if folder.labelled.exists() else ({}, {})
