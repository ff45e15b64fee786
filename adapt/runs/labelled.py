"""labelled.safetensors: what a run keeps about the images whose labels it had."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from adapt.data.seen import DIGITS_KEPT
from adapt.runs.files import read_tensors, reading, with_prefix, write_tensors
from adapt.runs.folder import RunFolder

ARRAYS = ("labels", "groups", "probabilities")


class LabelledSample(NamedTuple):
    """A target's labelled random sample, each image scored by a model that has not learnt its label."""

    paths: list[str]
    labels: np.ndarray  # [N], positions in the run's classes, or NONE_OF_THESE
    groups: np.ndarray  # [N], a number that near copies share
    probabilities: np.ndarray  # [N, classes], with the run's prior and temperature


def write_labelled(
    folder: RunFolder, samples: Mapping[str, LabelledSample], features: Mapping[str, Tensor], source: set[str]
) -> None:
    """`samples` and `features` are by target, and `source` has digests of the source's images."""
    tensors = with_prefix("features", features) | {
        f"sample.{target}.{name}": torch.from_numpy(getattr(sample, name))
        for target, sample in samples.items()
        for name in ARRAYS
    }
    tensors["source"] = torch.from_numpy(np.frombuffer(bytearray.fromhex("".join(sorted(source))), np.uint8))
    write_tensors(folder.labelled, tensors, {target: sample.paths for target, sample in samples.items()})


def read_labelled_sample(folder: RunFolder, target: str) -> LabelledSample | None:
    """None if the run had no random sample of this target."""
    tensors, paths = _read(folder)
    if target not in paths:
        return None
    with reading(folder.labelled):
        return LabelledSample(paths[target], *(tensors[f"sample.{target}.{name}"].numpy() for name in ARRAYS))


def read_labelled_features(folder: RunFolder, target: str) -> Tensor | None:
    """The model's features of the target's labelled images, by which to know their near copies."""
    return _read(folder)[0].get(f"features.{target}")


def read_source_digests(folder: RunFolder) -> set[str]:
    digits = _read(folder)[0].get("source", torch.zeros(0)).numpy().tobytes().hex()
    return {digits[start : start + DIGITS_KEPT] for start in range(0, len(digits), DIGITS_KEPT)}


def _read(folder: RunFolder) -> tuple[dict[str, Tensor], dict[str, list[str]]]:
    """Imported runs, and those of formats 1 and 2, have no such file."""
    return read_tensors(folder.labelled) if folder.labelled.exists() else ({}, {})
