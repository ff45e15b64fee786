"""The time of the default's features, over that with --no-fast-features, and how far apart they lie."""

import argparse
import os
import random
import tempfile
import time
from pathlib import Path

import numpy as np

from adapt.config.recipes import DEFAULT_BACKBONE, QUICK_BACKBONE, QUICK_IMAGE_SIZE
from adapt.data.collection import collect
from adapt.data.rows import RowCache
from adapt.hardware import tuned_for_speed
from adapt.images.datasets import scan_images
from adapt.images.datasets.cache import CACHE_VARIABLE
from adapt.nn.classifier import Classifier
from benchmarks.results import markdown, publish
from benchmarks.saved_features import features_of, frozen_model


def timed(model: Classifier, paths: list[str], fast: bool) -> tuple[np.ndarray, float]:
    """From the files, with an empty cache, and with any conversion of the weights."""
    with tempfile.TemporaryDirectory() as os.environ[CACHE_VARIABLE]:
        began = time.perf_counter()
        images = collect("images", paths, model.config.spec, RowCache())
        return features_of(model, images.pixels, fast), time.perf_counter() - began


def compare(model: Classifier, parts: list[list[str]]) -> tuple[float, float, float]:
    """Seconds if exact and if fast, which take turns, and the error over the features' spread."""
    found: dict[bool, list[np.ndarray]] = {False: [], True: []}
    seconds = dict.fromkeys(found, 0.0)
    for paths in parts:
        for fast, own in found.items():
            features, taken = timed(model, paths, fast)
            own.append(features)
            seconds[fast] += taken
    exact, rounded = map(np.concatenate, found.values())
    error = np.linalg.norm(rounded - exact) / np.linalg.norm(exact - exact.mean(0))
    return seconds[False], seconds[True], float(error)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--images", type=int, default=2000)
    parser.add_argument("--turns", type=int, default=4, help="the parts that the images are timed in")
    parser.add_argument("--docs", action="store_true", help="write the table into the docs")
    flags = parser.parse_args()
    paths = random.Random(0).sample(scan_images(flags.folder), flags.images)
    parts = [paths[turn :: flags.turns] for turn in range(flags.turns)]
    with tuned_for_speed():
        first = compare(frozen_model(DEFAULT_BACKBONE, None), parts)
        second = compare(frozen_model(QUICK_BACKBONE, QUICK_IMAGE_SIZE), parts)
    both = first[0] + second[0], first[1] + second[1], None
    rows = {
        name: [round(exact), round(fast), f"{fast / exact:.2f}", "" if error is None else f"{error:.2f}"]
        for name, (exact, fast, error) in {"SigLIP": first, "DINOv2-small": second, "Both": both}.items()
    }
    publish("fast features", markdown(["Exact, s", "Fast, s", "Time ratio", "Error"], rows), flags.docs)


if __name__ == "__main__":
    main()
