"""The field protocol: shifts that users really meet, in four mixes of classes, scored on unseen images."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

from benchmarks.saved_features import FeatureSet, sha256

PAIRS = [
    ("aerial_merced", "aerial_rsscn"),
    ("office_amazon", "office_webcam"),
    ("plant_lab", "plant_field"),
    ("blood_barcelona", "blood_bccd"),
    ("signs_germany", "signs_belgium"),
    ("solar_mono", "solar_poly"),
]
TASKS = [f"{source}-{target}" for pair in PAIRS for source, target in (pair, pair[::-1])]
SEEDS = (0, 1, 2)
LEAST_SCORED = 50

# name -> the share that is kept of a class, given its place in the order and the number of classes
MIXES: dict[str, Callable[[int, int], float]] = {
    "whole": lambda place, classes: 1,
    "tail": lambda place, classes: 10 ** (-place / (classes - 1)),
    "third": lambda place, classes: place < max(2, classes // 3),
    "one": lambda place, classes: place == 0,
}


@dataclass(frozen=True)
class Trial:
    source: FeatureSet
    pool: FeatureSet  # the target folder
    scored: FeatureSet
    unseen: FeatureSet  # of all classes, whatever the mix

    @classmethod
    def of(cls, features: Path, task: str, mix: str, seed: int) -> "Trial":
        """The mix `all` adapts to the whole target and scores it too, as published figures do."""
        source, target = (_load(features / f"{name}.npz") for name in task.split("-"))
        return cls(source, target, target, target) if mix == "all" else cls.mixed(source, target, mix, seed)

    @classmethod
    def mixed(cls, source: FeatureSet, target: FeatureSet, mix: str, seed: int) -> "Trial":
        unseen, kept = target.digests % np.uint64(3) == 0, np.zeros(len(target), bool)
        order = sorted(target.classes, key=lambda name: sha256(f"{seed}/{name}") if seed else name)
        for place, name in enumerate(order):
            for part in (unseen, ~unseen):
                rows = np.flatnonzero(part & (target.labels == target.classes.index(name)))
                kept[rows[: math.ceil(MIXES[mix](place, len(order)) * len(rows))]] = True
        scored = kept & unseen if (kept & unseen).sum() >= LEAST_SCORED else kept
        return cls(source, target[kept & ~unseen], target[scored], target[unseen])


def family_of(task: str) -> str:
    return task.partition("_")[0]


_load = cache(FeatureSet.load)
