"""What a few labels are worth at the field protocol, on saved features. The pool's own classes answer."""

import argparse
import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from statistics import mean

import numpy as np
import torch
from matplotlib.figure import Figure
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from adapt.assessment.asking import reserved_rows
from adapt.assessment.measurement import wilson
from adapt.assessment.queries import most_useful
from adapt.data.domains import UNLABELLED
from benchmarks.field import HARM, Field, Result, hits_of, markdown, source_only
from benchmarks.protocol import SEEDS, Trial
from benchmarks.saved_features import Answers, Trained, train_on_features

BUDGETS = (25, 50, 100, 200)
ROUND, WRONG_SHARE = 50, 0.1


@dataclass(frozen=True)
class Labelling:
    """So many rows of check.csv, and then of to_label.csv, in rounds."""

    random: int = 0
    chosen: int = 0
    wrong: bool = False

    @property
    def before(self) -> "Labelling":
        return Labelling(self.random, (self.chosen - 1) // ROUND * ROUND, self.wrong)


LOOP = Labelling(50, 50)


@dataclass(frozen=True)
class Case:
    field: Field
    task: str
    mix: str
    seed: int

    @property
    def trial(self) -> Trial:
        return Trial.of(self.field.features, self.task, self.mix, self.seed)

    def result(self, labelling: Labelling) -> Result:
        words = self.task, self.mix, self.seed, *vars(labelling).values()
        path = self.field.work / f"{','.join(map(str, words))}.json"
        if not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(json.dumps(self._run(labelling)))
        return json.loads(path.read_text())

    def _run(self, labelling: Labelling) -> Result:
        trial, random = self.trial, np.random.default_rng(self.seed)
        order, pool, classes = random.permutation(len(trial.pool)), trial.pool, len(trial.pool.classes)
        rows = order[: labelling.random].tolist()
        if labelling.chosen:
            before = self.result(labelling.before)
            rows = before["labelled"] + before["to_label"][: labelling.chosen - labelling.before.chosen]
        labels, given = pool.labels.copy(), np.full(len(pool), UNLABELLED)
        if labelling.wrong:
            mistaken = rows[:: round(1 / WRONG_SHARE)]
            labels[mistaken] = (labels[mistaken] + random.integers(1, classes, len(mistaken))) % classes
        given[rows] = labels[rows]
        # Cross-fitting changes no model, so it is left out where nothing reads it.
        answers = Answers(given, order if labelling == LOOP else order[:0])
        opinions = self.field.opinions(trial, self.task, self.mix, self.seed)
        model = train_on_features(trial.source, pool.features, opinions, answers, seed=self.seed)
        scored = trial.scored[~np.isin(trial.scored.digests, pool.digests[rows])]
        unadapted, (measurement,) = (
            source_only(self.field.features, self.task, self.seed),
            model.fitted.measurements,
        )
        return {
            "accuracy": [100 * hits_of(each, scored).mean() for each in (unadapted, model)],
            "of_all_classes": [100 * hits_of(each, trial.unseen).mean() for each in (unadapted, model)],
            "probe": _probe(pool.features[rows], given[rows], scored.features, scored.labels),
            "measurement": measurement,
            "labelled": rows,
            "to_label": _to_label(model, trial, order, given),
        }


def _to_label(model: Trained, trial: Trial, order: np.ndarray, given: np.ndarray) -> list[int]:
    candidates = order[given[order] == UNLABELLED]
    candidates = candidates[len(reserved_rows(candidates)) :]
    features, probabilities = torch.from_numpy(trial.pool.features), model.logits(trial.pool).softmax(1)
    return most_useful(features, probabilities, candidates, np.flatnonzero(given >= 0), ROUND).tolist()


def _probe(features: np.ndarray, labels: np.ndarray, scored: np.ndarray, truth: np.ndarray) -> float | None:
    if len(set(labels)) < 2:
        return None
    probe = make_pipeline(StandardScaler(), LogisticRegression(max_iter=200))
    return 100 * probe.fit(features, labels).score(scored, truth)


@cache
def results(field: Field, tasks: Sequence[str], labelling: Labelling, mix: str = "whole") -> list[Result]:
    return [Case(field, task, mix, seed).result(labelling) for task in tasks for seed in SEEDS]


def accuracy(found: Sequence[Result], side: int = 1, key: str = "accuracy") -> float:
    return mean(each[key][side] for each in found)


def whole_targets(field: Field, tasks: tuple[str, ...]) -> str:
    columns = {"No labels": Labelling(), "50 random": Labelling(50), "And 50 chosen": LOOP}
    columns["The same, a tenth wrong"] = Labelling(50, 50, wrong=True)
    rows = {task.replace("-", " to "): (task,) for task in tasks} | {"Mean": tasks}
    cells = {
        name: [f"{accuracy(results(field, own, each)):.1f}" for each in columns.values()]
        for name, own in rows.items()
    }
    return markdown(list(columns), cells)


def narrow_targets(field: Field, tasks: tuple[str, ...]) -> str:
    mixes = ("third", "one")

    def pairs(own: Sequence[str], key: str = "accuracy") -> list[str]:
        found = [results(field, own, Labelling(25), mix) for mix in mixes]
        return [f"{accuracy(each, 0, key):.1f}, {accuracy(each, 1, key):.1f}" for each in found]

    rows = {task.replace("-", " to "): pairs((task,)) for task in tasks} | {"Mean": pairs(tasks)}
    rows["On the unseen images of all classes"] = pairs(tasks, "of_all_classes")
    losses = [
        [np.subtract(*each["accuracy"]) for each in results(field, tasks, Labelling(25), mix)]
        for mix in mixes
    ]
    rows["Runs harmed"] = [str(sum(loss > HARM for loss in each)) for each in losses]
    return markdown([f"{mix}, 25 labels" for mix in mixes], rows)


def measuring(field: Field, tasks: tuple[str, ...]) -> str:
    held, errors, widths, plain = 0, [], [], []
    for result in results(field, tasks, LOOP):
        (figure, low, high), images, accuracies = result["measurement"]
        truth, alone = result["accuracy"][1] / 100, wilson(accuracies["with_labels"], images)
        held += low <= truth <= high
        errors.append(figure - truth)
        widths.append(high - low)
        plain.append(alone.high - alone.low)
    return (
        f"The measured range holds the accuracy in {held} of {len(widths)} runs. On average it is "
        f"{100 * mean(widths):.1f} points wide, Wilson's is {100 * mean(plain):.1f}, "
        f"and the figure is {100 * mean(errors):+.1f} off."
    )


def plot(field: Field, tasks: tuple[str, ...], path: Path) -> None:
    def curve(labelling: Callable[[int], Labelling]) -> list[float]:
        return [accuracy(results(field, tasks, labelling(count))) for count in (0, *BUDGETS)]

    probes = [mean(each["probe"] for each in results(field, tasks, Labelling(count))) for count in BUDGETS]
    figure = Figure((6, 3.6), layout="constrained")
    axes = figure.subplots()
    for name, counts, values, colour in (
        ("chosen images", (0, *BUDGETS), curve(lambda count: Labelling(0, count)), "#0072b2"),
        ("random images", (0, *BUDGETS), curve(Labelling), "#e69f00"),
        ("a linear probe on the random labels alone", BUDGETS, probes, "#777777"),
    ):
        axes.plot(counts, values, "o-", label=name, color=colour)
        print(f"{name}: {', '.join(f'{value:.1f}' for value in values)}")
    axes.set(xlabel="labels", ylabel="accuracy on unseen images, %", xticks=(0, *BUDGETS))
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    Field.add_arguments(parser)
    parser.add_argument("--plot", type=Path, metavar="PNG")
    flags = parser.parse_args()
    field, tasks = Field.of(flags), tuple(flags.tasks)
    for part in (whole_targets, measuring, narrow_targets):
        print(part(field, tasks), end="\n\n", flush=True)
    if flags.plot:
        plot(field, tasks, flags.plot)


if __name__ == "__main__":
    main()
