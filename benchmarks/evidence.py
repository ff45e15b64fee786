"""Seeded simulations of the ranges, verdicts and promises, where images come in bursts of near copies.

The frames of a scene are all right or all wrong. The product's own search has to find the scenes.
"""

import argparse
import re
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from adapt.data.collection import Collection
from adapt.data.domains import UNLABELLED, Domain
from adapt.data.rows import StoredRows
from adapt.errors import InputError
from adapt.evaluation.evidence import Measurement, random_sample
from adapt.evaluation.intervals import accuracy_interval, paired_difference, verdict_of
from adapt.evaluation.near_copies import THUMBNAIL_SIDE, scenes_of
from adapt.labelling.sheets import waiting_rows
from adapt.runs.labelled import LabelledSample
from benchmarks.results import markdown, publish
from export.promise import Promise

Random = np.random.Generator
Sizes = Callable[[Random, int], np.ndarray]  # the frames of so many scenes
BURSTS: dict[str, Sizes] = {
    "Bursts of 1": lambda _, count: np.full(count, 1),
    "Bursts of 5": lambda _, count: np.full(count, 5),
    "Bursts of 10": lambda _, count: np.full(count, 10),
    "Uneven, 1 to 40": lambda random, count: np.minimum(random.zipf(1.7, count), 40),
}
LABELS, WANTED, MOST_LABELS = 100, 0.95, 5000


def frames(random: Random, sizes: Sizes, images: int) -> np.ndarray:
    """The scene of each image."""
    return np.repeat(np.arange(images), sizes(random, images))[:images]


def found(random: Random, scenes: np.ndarray) -> np.ndarray:
    shape = THUMBNAIL_SIDE, THUMBNAIL_SIDE, 3
    pictures = random.integers(20, 200, (scenes.max() + 1, *shape))[scenes]
    return scenes_of((pictures + random.integers(30, size=pictures.shape)).astype(np.uint8), [])


def range_holds(random: Random, sizes: Sizes) -> bool:
    """Of `evaluate` and --eval."""
    truth, scenes = random.uniform(0.6, 0.98), frames(random, sizes, LABELS)
    _, low, high = accuracy_interval((random.random(LABELS) < truth)[scenes], found(random, scenes))
    return low <= truth <= high


def runs_range_holds(random: Random, sizes: Sizes) -> bool:
    """Of the first 50 rows of check.csv, for the accuracy on all the images of the target."""
    scenes = frames(random, sizes, 600)
    hits = (random.random(len(scenes)) < random.uniform(0.6, 0.98))[scenes]
    images = Collection("", [""] * len(scenes), scenes[:0], StoredRows(scenes[:, None]), {}, "")
    domain = replace(Domain.split("target", 1, images, seed=int(random.integers(1 << 30))), groups=scenes)
    labels = np.where(np.isin(np.arange(len(scenes)), waiting_rows(domain)[:50]), 0, UNLABELLED)
    rows = random_sample(domain := replace(domain, labels=labels))
    _, low, high = Measurement.of_sample(domain, rows, hits[rows]).interval
    return bool(low <= hits.mean() <= high)


def equals_get_a_verdict(random: Random, sizes: Sizes) -> bool:
    scenes = frames(random, sizes, LABELS)
    old, new = (random.random((2, LABELS)) < random.uniform(0.6, 0.9))[:, scenes]
    return verdict_of(paired_difference(old, new, found(random, scenes))) != "unclear"


def promise_breaks(random: Random, sizes: Sizes, flat: bool) -> bool:
    """For a user who labels as many more as each refusal says, and else asks for a point less.

    If `flat`, the model is a tenth of a point short of the promise at any confidence. Otherwise its
    confidence is uniform from 0.85 to 1 and true, so the answers above t are right (1 + t) / 2 of the time.
    """
    scenes, confidence = frames(random, sizes, MOST_LABELS), random.uniform(0.85, 1, MOST_LABELS)
    wrong = (random.random(MOST_LABELS) > (WANTED - 0.001 if flat else confidence))[scenes]
    probabilities = np.stack([confidence, 1 - confidence], 1)[scenes]
    everything = LabelledSample(
        list(map(str, range(MOST_LABELS))), wrong * 1, scenes, probabilities, scenes < 0
    )
    count, wanted = LABELS, WANTED
    while wanted > 0.5:
        try:
            rule = Promise(["right", "wrong"], wanted, {}).rule(everything.of(np.arange(count)))
            return (WANTED - 0.001 if flat else (1 + max(rule.threshold, 0.85)) / 2) < wanted
        except InputError as refusal:
            more = re.search("about ([0-9,]+) more", str(refusal))
            if more and (longer := count + int(more[1].replace(",", ""))) <= MOST_LABELS:
                count = longer
            else:
                wanted -= 0.01
    return False


FIGURES: dict[str, Callable[[Random, Sizes], bool]] = {
    "A test set's range holds": range_holds,
    "A run's range holds": runs_range_holds,
    "Equal models get a verdict": equals_get_a_verdict,
    "A promise breaks": partial(promise_breaks, flat=False),
    "The same, for a model at 94.9%": partial(promise_breaks, flat=True),
}


def share(figure: str, bursts: str, draws: int) -> float:
    random = np.random.default_rng(0)
    return float(np.mean([FIGURES[figure](random, BURSTS[bursts]) for _ in range(draws)]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--docs", action="store_true", help="write the table into the docs")
    flags = parser.parse_args()
    rows = {bursts: [100 * share(figure, bursts, flags.draws) for figure in FIGURES] for bursts in BURSTS}
    publish("evidence", markdown(list(FIGURES), rows), flags.docs)


if __name__ == "__main__":
    main()
