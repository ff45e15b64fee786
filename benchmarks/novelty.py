"""Unfamiliar images at the field protocol, on saved features, from where it stopped. Prints Markdown."""

import argparse
import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from statistics import mean
from typing import Any

import numpy as np
import torch
from sklearn.metrics import roc_auc_score

from adapt.assessment.conclusion import assess
from adapt.assessment.novelty import THRESHOLD
from adapt.data.domains import NONE_OF_THESE, UNLABELLED
from adapt.nn.text_tower import embed_names
from adapt.recipes import DEFAULT_BACKBONE
from adapt.runs.folder import Record, RunFolder
from adapt.runs.run import Run
from adapt.training.gathering import evidence_on
from benchmarks.protocol import PAIRS, SEEDS, TASKS, Trial
from benchmarks.saved_features import Answers, FeatureSet, Opinions, Trained, sha256, train_on_features

LABELS, FOREIGN_EACH = 50, 100
CASES = {
    "new": "The last third of the classes is missing from source and pool",
    "open": "It is missing from the source alone",
    "labelled": f"The same, with {LABELS} random labels",
    "whole": "No class is missing",
}
Result = dict[str, Any]


@dataclass(frozen=True)
class Bench:
    features: Path
    work: Path
    second: Path | None
    names: bool

    def result(self, task: str, case: str, seed: int) -> Result:
        path = self.work / f"{task},{case},{seed}.json"
        if not path.exists():
            trial = open_set(self.features, task, case, seed)
            result = scores(self.train(trial, task, case, seed), trial, foreign(self.features, task))
            self.work.mkdir(parents=True, exist_ok=True)
            path.write_text(json.dumps(result))
        return json.loads(path.read_text())

    def train(self, trial: Trial, task: str, case: str, seed: int) -> Trained:
        other = self.second and open_set(self.second, task, case, seed)
        opinions = Opinions(
            (other.source.features, other.pool.features) if other else None,
            self._names(task, trial.source.classes) if self.names else None,
        )
        answers = None
        if case == "labelled":
            order = np.random.default_rng(seed).permutation(len(trial.pool))
            answers = Answers(np.where(order.argsort() < LABELS, trial.pool.labels, UNLABELLED), order)
        return train_on_features(trial.source, trial.pool.features, opinions, answers, seed=seed)

    def _names(self, task: str, kept: list[str]) -> torch.Tensor:
        classes = Trial.of(self.features, task, "whole", 0).source.classes
        return _embedded(tuple(classes))[[classes.index(name) for name in kept]]


@cache
def _embedded(names: tuple[str, ...]) -> torch.Tensor:
    return embed_names(DEFAULT_BACKBONE, names, torch.device("cpu"))


def open_set(features: Path, task: str, case: str, seed: int) -> Trial:
    """The images of a missing class have the label NONE_OF_THESE."""
    whole = Trial.of(features, task, "whole", seed)
    order = sorted(whole.source.classes, key=lambda name: sha256(f"{seed}/{name}") if seed else name)
    kept = sorted(order if case == "whole" else order[: 2 * len(order) // 3])
    numbers = np.array([kept.index(name) if name in kept else NONE_OF_THESE for name in whole.source.classes])
    source, pool, unseen = (
        FeatureSet(kept, each.features, numbers[each.labels], each.digests)
        for each in (whole.source, whole.pool, whole.unseen)
    )
    pool = pool[pool.labels >= 0] if case == "new" else pool
    return Trial(source[source.labels >= 0], pool, unseen, unseen)


@cache
def foreign(features: Path, task: str) -> np.ndarray:
    """Images of the other families."""
    names = [name for pair in PAIRS if task.split("-")[0] not in pair for name in pair]
    return np.concatenate([FeatureSet.load(features / f"{n}.npz").features[:FOREIGN_EACH] for n in names])


@torch.no_grad()
def scores(trained: Trained, trial: Trial, others: np.ndarray) -> Result:
    model, curriculum = trained.model, trained.curriculum
    (evidence,) = evidence_on(model.network, curriculum, trained.fitted)
    run = Run(RunFolder("run"), Record(blueprint=model.blueprint, settings={}), model, {})
    summary, score = assess(run, evidence), run.readouts[evidence.domain.name].novelty
    assert score is not None
    own, far = (
        score(model.network.eval()(torch.from_numpy(features)).features).numpy()
        for features in (trial.unseen.features, others)
    )
    known = trial.unseen.labels >= 0
    figures = {
        "familiar": (own[known] > THRESHOLD).mean(),
        "foreign": (far > THRESHOLD).mean(),
        "accuracy": (trained.logits(trial.unseen).argmax(1).numpy() == trial.unseen.labels)[known].mean(),
        "truth": (trial.pool.labels < 0).mean(),
        "share": summary["unknown_share"],
        "estimate": summary["estimated_accuracy"],
    }
    if not known.all():
        figures |= {"auroc": roc_auc_score(~known, own), "unknown": (own[~known] > THRESHOLD).mean()}
    return {name: 100 * float(value) for name, value in figures.items()} | {"verdict": summary["verdict"]}


COLUMNS: dict[str, Callable[[Result], float]] = {
    "AUROC": lambda each: each.get("auroc", np.nan),
    "Flagged: familiar": lambda each: each["familiar"],
    "missing classes": lambda each: each.get("unknown", np.nan),
    "other families": lambda each: each["foreign"],
    "Unknown share": lambda each: each["truth"],
    "its estimate": lambda each: each["share"],
    "its error": lambda each: abs(each["share"] - each["truth"]),
    "Accuracy on known classes": lambda each: each["accuracy"],
}


def table(bench: Bench, case: str, tasks: Sequence[str], seeds: Sequence[int]) -> str:
    rows = {task.replace("-", " to "): [bench.result(task, case, seed) for seed in seeds] for task in tasks}
    rows["Mean"] = results = [each for row in rows.values() for each in row]
    lines = [["", *COLUMNS], ["---"] * (len(COLUMNS) + 1)]
    lines += [[name, *(f"{mean(map(of, row)):.1f}" for of in COLUMNS.values())] for name, row in rows.items()]
    text = "\n".join([f"{CASES[case]}:\n", *(f"| {' | '.join(line)} |" for line in lines)])
    if case == "open":
        overrated = sum(
            each["verdict"] == "good" and each["estimate"] > 100 - each["truth"] for each in results
        )
        text += f"\n\nGood, with an estimate above what could be right: {overrated} of {len(results)}"
    return text


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("features", type=Path, help="holds SET.npz, from benchmarks.saved_features")
    parser.add_argument("work", type=Path, help="where results are kept; give each backbone its own")
    parser.add_argument("--second", type=Path, metavar="FEATURES", help="those of a second backbone")
    parser.add_argument("--names", action="store_true", help="let SigLIP read the classes' names")
    parser.add_argument("--cases", nargs="+", default=list(CASES), choices=list(CASES))
    parser.add_argument("--tasks", nargs="+", default=TASKS, metavar="SOURCE-TARGET")
    parser.add_argument("--seeds", nargs="+", type=int, default=SEEDS)
    flags = parser.parse_args()
    bench = Bench(flags.features, flags.work, flags.second, flags.names)
    for case in flags.cases:
        print(table(bench, case, flags.tasks, flags.seeds), end="\n\n")


if __name__ == "__main__":
    main()
