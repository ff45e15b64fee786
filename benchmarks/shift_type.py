"""Fit the weights that tell domain shift from label shift, and report them with each family left out."""

import argparse
import itertools
import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from sklearn.linear_model import LogisticRegression

from adapt.pseudolabels.propagation import propagate_with_prior
from adapt.pseudolabels.shift import FrozenTarget, ShiftFeatures, log_odds, shift_features
from benchmarks.field import HARM
from benchmarks.protocol import MIXES, SEEDS, TASKS, Trial
from benchmarks.results import markdown, publish, refit
from benchmarks.saved_features import FeatureSet

NARROW = [(mix, seed) for mix in MIXES if mix != "whole" for seed in SEEDS]
MOST_AT_STAKE = 20  # points, so that no one target decides the weights


class Observation(NamedTuple):
    backbone: str
    family: str
    mix: str
    features: list[float]
    unadapted: float  # the accuracy on the target folder
    adapted: float


def observe(backbone: str, family: str, mix: str, trials: Sequence[Trial]) -> Observation:
    """`trials` are one target, in the features of the backbone and of any second one."""
    known = torch.eye(len(trials[0].source.classes))[trials[0].source.labels]
    seen = [
        FrozenTarget.seen_from(
            torch.from_numpy(each.source.features), known, torch.from_numpy(each.pool.features)
        )
        for each in trials
    ]
    joined = seen[0].with_second_backbone(seen[1]) if len(seen) > 1 else seen[0]
    unadapted, adapted = (
        100 * float((each.argmax(1).numpy() == trials[0].pool.labels).mean())
        for each in (joined.unadapted, propagate_with_prior(joined.votes, joined.whitened, joined.graph, 1.0))
    )
    features = np.mean([shift_features(each) for each in seen], 0).tolist()
    return Observation(backbone, family, mix, features, unadapted, adapted)


def in_the_field(backbone: str, folders: Sequence[Path]) -> Iterator[Observation]:
    for task, (mix, seed) in itertools.product(TASKS, [("whole", 0), *NARROW]):
        if all((folder / f"{name}.npz").exists() for folder in folders for name in task.split("-")):
            trials = [Trial.of(folder, task, mix, seed) for folder in folders]
            yield observe(backbone, task.partition("_")[0], mix, trials)


def many_classes(classes: int, per_class: int = 6, width: int = 96) -> tuple[FeatureSet, FeatureSet]:
    """A source and a target of Gaussian classes. The target has a shift for each class, and one for all."""
    random, labels = np.random.default_rng(classes), np.arange(classes * per_class) % classes
    centres = random.normal(size=(classes, width))
    moved = centres + random.normal(size=centres.shape) + 1.5 * random.normal(size=width)
    source, target = (
        FeatureSet(
            list(map(str, range(classes))),
            (own[labels] + 1.8 * random.normal(size=(len(labels), width))).astype(np.float32),
            labels,
            random.permutation(len(labels)).astype(np.uint64),
        )
        for own in (centres, moved)
    )
    return source, target


def simulated() -> Observation:
    """No task of the field has more than 31 classes, so this one target speaks for those with hundreds."""
    return observe("none", "simulated", "whole", [Trial.mixed(*many_classes(300), "whole", 0)])


def regression(observations: Sequence[Observation]) -> LogisticRegression:
    """A task's whole target counts as much as all its narrow ones, and each by the points at stake."""
    gains = np.array([each.adapted - each.unadapted for each in observations])
    counts = np.array([len(NARROW) if each.mix == "whole" else 1 for each in observations])
    stakes = counts * np.abs(gains).clip(max=MOST_AT_STAKE) / MOST_AT_STAKE
    features = [each.features for each in observations]
    return LogisticRegression(C=100, solver="newton-cholesky").fit(features, gains > 0, stakes)


def with_family_left_out(observations: Sequence[Observation]) -> np.ndarray:
    """Whether each target adapts, by weights that were fitted to the other families."""
    fits = {
        family: regression([each for each in observations if each.family != family])
        for family in {each.family for each in observations}
    }
    return np.array([fits[each.family].predict([each.features])[0] for each in observations])


def table(observations: Sequence[Observation], choices: dict[str, np.ndarray], backbone: str) -> str:
    backbones, _, mixes, _, unadapted, adapted = map(np.array, zip(*observations, strict=True))
    own, rows = backbones == backbone, {}
    for name, adapts in choices.items():
        accuracy = np.where(adapts, adapted, unadapted)
        harmed = own & (mixes != "whole") & (accuracy < unadapted - HARM)
        rows[name] = [*(accuracy[own & (mixes == mix)].mean() for mix in MIXES), harmed.sum()]
    return markdown([*MIXES, "Narrow targets harmed"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "dino", type=Path, help="holds DINOv2-small's SET.npz, from benchmarks.saved_features"
    )
    parser.add_argument("siglip", type=Path, help="holds SigLIP's; a task that it lacks is left out")
    parser.add_argument("--second", type=Path, help="DINOv2-small's beside SigLIP's, if those are fast")
    parser.add_argument("--write", action="store_true", help="write the weights into adapt/fitted.json")
    parser.add_argument("--docs", action="store_true", help="write the tables into the docs")
    flags = parser.parse_args()
    backbones = {"DINOv2-small": [flags.dino], "the default": [flags.siglip, flags.second or flags.dino]}
    observations = [each for own in backbones.items() for each in in_the_field(*own)] + [simulated()]
    fit = regression(observations)
    choices = {
        "Never adapting": np.array(False),
        "Always adapting": np.array(True),
        "By the weights that ship": np.array([log_odds(each.features) > 0 for each in observations]),
        "By weights fitted to all these": fit.predict([each.features for each in observations]),
        "With the family left out of the fit": with_family_left_out(observations),
        "The better of the two": np.array([each.adapted > each.unadapted for each in observations]),
    }
    for backbone in backbones:
        publish(f"type of shift, {backbone}", table(observations, choices, backbone), flags.docs)
    weights = {
        name: float(f"{weight:.3g}") for name, weight in zip(ShiftFeatures._fields, fit.coef_[0], strict=True)
    }
    found = {"shift_type": {"intercept": float(f"{fit.intercept_[0]:.3g}"), "weights": weights}}
    print(json.dumps(found))
    if flags.write:
        refit("shift_type", found["shift_type"])


if __name__ == "__main__":
    main()
