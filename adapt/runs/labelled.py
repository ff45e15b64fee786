"""labelled.safetensors: what a run keeps about the images whose labels it had."""

from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from adapt.runs.files import read_tensors, reading, write_tensors
from adapt.runs.folder import RunFolder

ARRAYS = ("labels", "groups", "probabilities")


class LabelledSample(NamedTuple):
    """A target's labelled random sample, each image scored by a model that has not learnt its label."""

    paths: list[str]
    labels: np.ndarray  # [N], positions in the run's classes, or NONE_OF_THESE
    groups: np.ndarray  # [N], a number that near copies share
    probabilities: np.ndarray  # [N, classes], with the run's prior and temperature


def write_labelled(folder: RunFolder, samples: Mapping[str, LabelledSample]) -> None:
    """`samples` are by target."""
    tensors = {
        f"sample.{target}.{name}": torch.from_numpy(getattr(sample, name))
        for target, sample in samples.items()
        for name in ARRAYS
    }
    write_tensors(_path(folder), tensors, {target: sample.paths for target, sample in samples.items()})


def read_labelled_sample(folder: RunFolder, target: str) -> LabelledSample | None:
    """None if the run had no random sample of this target, or is of a format that kept none."""
    if not (path := _path(folder)).exists():
        return None
    tensors, paths = read_tensors(path)
    with reading(path):
        if target not in paths:
            return None
        return LabelledSample(paths[target], *(tensors[f"sample.{target}.{name}"].numpy() for name in ARRAYS))


def _path(folder: RunFolder) -> Path:
    return folder.path / "labelled.safetensors"
