"""Fit the weights of the signs that tell domain shift from label shift, and test them on unseen families."""

import argparse
import itertools
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from sklearn.linear_model import LogisticRegression

from adapt.pseudolabels.frozen import FrozenTarget
from adapt.pseudolabels.propagation import propagate_with_prior
from adapt.pseudolabels.shift_type import ShiftFeatures, shift_features
from benchmarks.protocol import MIXES, TASKS, Trial
from benchmarks.saved_features import FeatureSet

SEEDS = range(3, 7)  # other orders of the classes than the protocol's
MOST_AT_STAKE = 0.2


def trials(features: Path, task: str) -> Iterator[tuple[Trial, int]]:
    """The task in each mix, and two of its classes alone, each with how often it counts."""
    whole = Trial.of(features, task, "all", 0)
    yield Trial.of(features, task, "whole", 0), 2 * len(SEEDS)
    for seed, mix in itertools.product(SEEDS, list(MIXES)[1:]):
        yield Trial.of(features, task, mix, seed), 1
    for seed, mix in itertools.product(SEEDS[:2], ("whole", "one")):
        two = np.sort(np.random.default_rng(seed).permutation(len(whole.source.classes))[:2])
        yield Trial.mixed(_only(whole.source, two), _only(whole.pool, two), mix, seed), 1


def observe(trial: Trial) -> tuple[ShiftFeatures, float]:
    """The signs, and how much more accurate the pseudo-labels are under a domain shift."""
    source, target = (torch.from_numpy(each.features) for each in (trial.source, trial.pool))
    classes = torch.arange(len(trial.source.classes))
    seen = FrozenTarget.seen_from(source, torch.eye(len(classes))[trial.source.labels], target)
    adapted, unadapted = (
        (each.argmax(1).numpy() == trial.pool.labels).mean()
        for each in (propagate_with_prior(seen, classes, 1.0), seen.unadapted)
    )
    return shift_features(seen), adapted - unadapted


def regression(signs: np.ndarray, gains: np.ndarray, counts: np.ndarray) -> LogisticRegression:
    stakes = counts * np.abs(gains).clip(max=MOST_AT_STAKE) / MOST_AT_STAKE
    return LogisticRegression(C=100, max_iter=1000).fit(signs, gains > 0, stakes)


def _only(images: FeatureSet, classes: np.ndarray) -> FeatureSet:
    kept = images[np.isin(images.labels, classes)]
    return replace(
        kept, classes=[images.classes[n] for n in classes], labels=np.searchsorted(classes, kept.labels)
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("features", type=Path, nargs="+", help="a folder of SET.npz for each backbone")
    rows = [
        (*observe(trial), count, task.partition("_")[0])
        for features, task in itertools.product(parser.parse_args().features, TASKS)
        for trial, count in trials(features, task)
    ]
    signs, gains, counts, families = map(np.array, zip(*rows, strict=True))
    fitted, left_out = regression(signs, gains, counts), np.zeros(len(rows), bool)
    for own in (families == family for family in set(families)):
        left_out[own] = regression(signs[~own], gains[~own], counts[~own]).predict(signs[own])
    print(f"{len(rows)}: {ShiftFeatures(*fitted.coef_[0].round(1).tolist())}, {fitted.intercept_[0]:.1f}")
    choices = {"never": False, "always": True, "fitted": fitted.predict(signs), "family left out": left_out}
    for name, adapts in choices.items():
        lost = np.average(gains.clip(min=0) - gains * adapts, weights=counts)
        print(f"Adapting, {name}: {100 * lost:.1f} points below the better explanation")


if __name__ == "__main__":
    main()
