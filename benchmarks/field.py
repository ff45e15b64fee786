"""The field protocol on saved features: the accuracy in each mix of classes, beside that of source-only."""

import argparse
import json
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from statistics import fmean
from typing import Any

import numpy as np
import torch

from adapt.config.recipes import DEFAULT_BACKBONE
from adapt.nn.text_tower import embed_names
from adapt.pipeline import assess, rounds
from adapt.training.state import State
from benchmarks.protocol import MIXES, SEEDS, TASKS, Trial
from benchmarks.results import Result, kept, markdown, publish
from benchmarks.saved_features import embedded, hits_of

HARM, GRAVE_HARM = 3, 10  # points below source-only


@dataclass(frozen=True)
class Field:
    """One backbone. With a second, it is the default: SigLIP, which also reads the classes' names."""

    features: Path
    work: Path
    second: Path | None = None
    changes: str = "{}"  # settings, as JSON
    served: Path | None = None  # exact features, which score it if it learns from fast ones

    @staticmethod
    def parser(description: str | None) -> argparse.ArgumentParser:
        parser = argparse.ArgumentParser(description=description)
        parser.add_argument("features", type=Path, help="holds SET.npz, from benchmarks.saved_features")
        parser.add_argument("work", type=Path, help="where results are kept")
        parser.add_argument("--second", type=Path, metavar="FEATURES", help="DINOv2-small's, beside SigLIP's")
        parser.add_argument("--served", type=Path, metavar="FEATURES", help="exact ones, beside fast ones")
        parser.add_argument("--tasks", nargs="+", metavar="SOURCE-TARGET")
        parser.add_argument("--seeds", nargs="+", type=int, default=SEEDS)
        parser.add_argument("--docs", action="store_true", help="write the tables into the docs")
        return parser

    @classmethod
    def of(cls, flags: argparse.Namespace) -> "Field":
        return cls(flags.features, flags.work, flags.second, served=flags.served)

    @property
    def name(self) -> str:
        return "the default" if self.second else "DINOv2-small"

    @property
    def tasks(self) -> list[str]:
        """Those whose features have been saved."""
        return [
            task
            for task in TASKS
            if all((self.features / f"{each}.npz").exists() for each in task.split("-"))
        ]

    def start(self, trial: Trial, other: Trial | None, seed: int, **changes: Any) -> State:
        """`other` is the same trial in the second backbone's features."""
        second = (other.source.features, other.pool.features) if other else ()
        names = _embedded(tuple(trial.source.classes)) if other else None
        return embedded(
            trial.source, trial.pool.features, second, names, seed=seed, **json.loads(self.changes) | changes
        )

    def trials(self, task: str, mix: str, seed: int) -> tuple[Trial, Trial | None]:
        other = Trial.of(self.second, task, mix, seed) if self.second else None
        trial = Trial.of(self.features, task, mix, seed)
        served = Trial.of(self.served, task, mix, seed) if self.served else trial
        return replace(served, source=trial.source, pool=trial.pool), other

    def result(self, task: str, mix: str, seed: int, stated: bool = False) -> Result:
        def compute() -> Result:
            trial, other = self.trials(task, mix, seed)
            present = [trial.pool.classes[label] for label in np.unique(trial.pool.labels)]
            adapted = rounds.fit(self.start(trial, other, seed, target_classes=present if stated else []))
            return self.scores(adapted, trial, task, seed) | {"task": task, "mix": mix}

        return kept(self.work, (self, task, mix, seed, stated), compute)

    def scores(self, adapted: assess.Result, trial: Trial, task: str, seed: int) -> Result:
        baseline = _source_only(self.features, task, seed)
        return {
            "source-only": 100 * hits_of(baseline, trial.scored).mean(),
            "adapted": 100 * hits_of(adapted, trial.scored).mean(),
            "of all classes": 100 * hits_of(adapted, trial.unseen).mean(),
            "summary": adapted.targets[0].summary.model_dump(),
        }


@cache
def _embedded(names: tuple[str, ...]) -> torch.Tensor:
    return embed_names(DEFAULT_BACKBONE, names, torch.device("cpu"))


@cache
def _source_only(features: Path, task: str, seed: int) -> assess.Result:
    trial = Trial.of(features, task, "whole", seed)
    return rounds.fit(embedded(trial.source, trial.pool.features, seed=seed, method="source-only"))


def mean_of(results: Iterable[Result], key: str = "adapted") -> float:
    return fmean(each[key] for each in results)


def harmed(results: Iterable[Result], points: float = HARM) -> list[Result]:
    return [each for each in results if each["adapted"] < each["source-only"] - points]


def by_task(results: Sequence[Result]) -> dict[str, list[Result]]:
    """The rows of a table, of which the last is all of them."""
    tasks = dict.fromkeys(each["task"] for each in results)
    rows = {task.replace("-", " to "): [each for each in results if each["task"] == task] for task in tasks}
    return rows | {"Mean": list(results)}


def main() -> None:
    parser = Field.parser(__doc__)
    parser.add_argument("--mixes", nargs="+", default=list(MIXES), choices=[*MIXES, "all"])
    parser.add_argument("--stated", action="store_true", help="give each run its --target-classes")
    parser.add_argument("--settings", default="{}", metavar="JSON", help="changes to the adapted runs")
    flags = parser.parse_args()
    field = replace(Field.of(flags), changes=flags.settings)
    mixes = {
        mix: [
            field.result(task, mix, seed, flags.stated)
            for task in flags.tasks or field.tasks
            for seed in flags.seeds
        ]
        for mix in flags.mixes
    }
    name, columns = field.name + ", stated classes" * flags.stated, ["Source-only", "Adapted"]
    for mix in {"whole", "all"} & set(mixes):
        rows = {
            task: [mean_of(own, "source-only"), mean_of(own)] for task, own in by_task(mixes[mix]).items()
        }
        publish(f"{mix}, {name}", markdown(columns, rows), flags.docs)
    columns += ["Adapted, on all classes", "Runs", f"That lose {HARM} points", f"That lose {GRAVE_HARM}"]
    figures = {
        mix: [
            *(mean_of(own, key) for key in ("source-only", "adapted", "of all classes")),
            len(own),
            len(harmed(own)),
            len(harmed(own, GRAVE_HARM)),
        ]
        for mix, own in mixes.items()
    }
    publish(f"mixes, {name}", markdown(columns, figures), flags.docs and flags.mixes == list(MIXES))


if __name__ == "__main__":
    main()
