"""Run the field protocol on saved features, from where it stopped, and print its tables as Markdown."""

import argparse
import json
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from statistics import mean
from typing import Any

import numpy as np
import torch

from adapt.nn.text_tower import embed_names
from adapt.pseudolabels.explanation import Explanation
from adapt.recipes import DEFAULT_BACKBONE
from benchmarks.protocol import MIXES, SEEDS, TASKS, Trial
from benchmarks.saved_features import FeatureSet, Opinions, Trained, train_on_features

HARM, GRAVE_HARM = 3, 10  # points below source-only
Result = dict[str, Any]


@dataclass(frozen=True)
class Field:
    features: Path
    work: Path
    changes: str = "{}"  # settings, as JSON
    second: Path | None = None  # a second backbone's features
    names: str = "none"

    @staticmethod
    def add_arguments(parser: argparse.ArgumentParser) -> None:
        parser.add_argument("features", type=Path, help="holds SET.npz, from benchmarks.saved_features")
        parser.add_argument("work", type=Path, help="where results are kept; give each backbone its own")
        parser.add_argument("--tasks", nargs="+", default=TASKS, metavar="SOURCE-TARGET")
        parser.add_argument("--second", type=Path, metavar="FEATURES", help="those of a second backbone")
        parser.add_argument(
            "--names", choices=["none", "folders", "numbers"], default="none", help="for SigLIP to read"
        )

    @classmethod
    def of(cls, flags: argparse.Namespace, changes: str = "{}") -> "Field":
        return cls(flags.features, flags.work, changes, flags.second, flags.names)

    def result(self, task: str, mix: str, seed: int, stated: bool = False) -> Result:
        """Each figure is a pair: that of source-only, and that of the adapted model."""
        path = self.work / f"{task},{mix},{seed}{',stated' * stated}.json"
        if not path.exists():
            trial = Trial.of(self.features, task, mix, seed)
            names = [trial.pool.classes[label] for label in np.unique(trial.pool.labels)] if stated else []
            adapted = train_on_features(
                trial.source,
                trial.pool.features,
                self.opinions(trial, task, mix, seed),
                seed=seed,
                target_classes=names,
                **json.loads(self.changes),
            )
            models, (explanation,) = (
                (source_only(self.features, task, seed), adapted),
                adapted.fitted.explanations,
            )
            result = {
                "accuracy": [100 * hits_of(model, trial.scored).mean() for model in models],
                "of_all_classes": [100 * hits_of(model, trial.unseen).mean() for model in models],
                "recalls": [_recalls(model, trial.scored) for model in models],
                "explanation": explanation and vars(explanation),
            }
            self.work.mkdir(parents=True, exist_ok=True)
            path.write_text(json.dumps(result))
        return json.loads(path.read_text())

    def results(self, tasks: Iterable[str], mix: str, stated: bool = False) -> list[Result]:
        return [self.result(task, mix, seed, stated) for task in tasks for seed in SEEDS]

    def opinions(self, trial: Trial, task: str, mix: str, seed: int) -> Opinions:
        other, classes = self.second and Trial.of(self.second, task, mix, seed), trial.source.classes
        names = {"none": (), "folders": tuple(classes), "numbers": tuple(map(str, range(len(classes))))}[
            self.names
        ]
        return Opinions((other.source.features, other.pool.features) if other else None, _embedded(names))


@cache
def _embedded(names: tuple[str, ...]) -> torch.Tensor | None:
    return embed_names(DEFAULT_BACKBONE, names, torch.device("cpu")) if names else None


@cache
def source_only(features: Path, task: str, seed: int) -> Trained:
    trial = Trial.of(features, task, "whole", seed)
    return train_on_features(trial.source, trial.pool.features, seed=seed, method="source-only")


def hits_of(model: Trained, images: FeatureSet) -> np.ndarray:
    return model.logits(images).argmax(1).numpy() == images.labels


def _recalls(model: Trained, images: FeatureSet) -> list[float]:
    hits = hits_of(model, images)
    return [100 * hits[images.labels == label].mean() for label in np.unique(images.labels)]


def pair(results: Sequence[Result], key: str = "accuracy") -> str:
    return ", ".join(f"{mean(np.mean(each[key][side]) for each in results):.1f}" for side in (0, 1))


def harmed(results: Sequence[Result], points: float) -> list[Result]:
    return [each for each in results if each["accuracy"][1] < each["accuracy"][0] - points]


def is_ambiguous(result: Result) -> bool:
    return bool(result["explanation"]) and Explanation(**result["explanation"]).ambiguous


def table(field: Field, tasks: Sequence[str], mixes: Sequence[str], stated: bool) -> str:
    columns = [field.results(tasks, mix, stated) for mix in mixes]
    rows = {
        task.replace("-", " to "): [pair(field.results([task], mix, stated)) for mix in mixes]
        for task in tasks
    }
    summaries = {
        "Mean": pair,
        "Mean accuracy per class": lambda results: pair(results, "recalls"),
        "On the unseen images of all classes": lambda results: pair(results, "of_all_classes"),
        "Runs harmed": lambda results: len(harmed(results, HARM)),
        "Runs that lose over 10 points": lambda results: len(harmed(results, GRAVE_HARM)),
        "Of those, not ambiguous": lambda results: sum(
            not is_ambiguous(each) for each in harmed(results, GRAVE_HARM)
        ),
        "Runs that are ambiguous": lambda results: sum(map(is_ambiguous, results)),
        "Classes that fall from half right to under a quarter": lambda results: sum(
            before >= 50 and after < 25
            for each in results
            for before, after in zip(*each["recalls"], strict=True)
        ),
    }
    rows |= {name: [str(summary(results)) for results in columns] for name, summary in summaries.items()}
    return markdown(mixes, rows)


def markdown(columns: Sequence[str], rows: dict[str, list[str]]) -> str:
    lines = [["", *columns], ["---"] * (len(columns) + 1), *([name, *cells] for name, cells in rows.items())]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    Field.add_arguments(parser)
    parser.add_argument("--mixes", nargs="+", default=list(MIXES), choices=[*MIXES, "all"])
    parser.add_argument("--stated", action="store_true", help="give each run its --target-classes")
    parser.add_argument("--settings", default="{}", metavar="JSON", help="changes to the adapted runs")
    flags = parser.parse_args()
    print(table(Field.of(flags, flags.settings), flags.tasks, flags.mixes, flags.stated))


if __name__ == "__main__":
    main()
