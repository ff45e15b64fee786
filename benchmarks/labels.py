"""What a few labels are worth at the field protocol, on saved features. The pool's own classes answer."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from adapt.data.domains import UNLABELLED
from adapt.labelling.sheets import choose_rows, waiting_rows
from adapt.pipeline import rounds
from benchmarks.field import HARM, Field, by_task, harmed, mean_of
from benchmarks.results import Result, kept, markdown, publish
from benchmarks.saved_features import with_labels

WRONG_ONE_IN = 10


class Labelling(NamedTuple):
    """So many rows of check.csv, and then so many of the next run's to_label.csv."""

    random: int = 0
    chosen: int = 0
    wrong: bool = False


LOOP = Labelling(50, 50)
COLUMNS = {
    "No labels": Labelling(),
    "50 random": Labelling(50),
    "100 random": Labelling(100),
    "50 random, 50 chosen": LOOP,
    "The same, a tenth wrong": Labelling(50, 50, wrong=True),
}


def result(field: Field, task: str, mix: str, seed: int, labelling: Labelling) -> Result:
    def compute() -> Result:
        trial, other = field.trials(task, mix, seed)
        start, truth = field.start(trial, other, seed), trial.pool.labels
        rows = waiting_rows(start.data.targets[0])[: labelling.random].tolist()
        if labelling.chosen:
            rows += result(field, task, mix, seed, labelling._replace(chosen=0))["to_label"][
                : labelling.chosen
            ]
        labels, classes = np.full(len(truth), UNLABELLED), len(trial.pool.classes)
        labels[rows] = truth[rows]
        mistaken = rows[::WRONG_ONE_IN] if labelling.wrong else []
        labels[mistaken] = (
            labels[mistaken] + np.random.default_rng(seed).integers(1, classes, len(mistaken))
        ) % classes
        fitted = rounds.fit(with_labels(start, labels))
        unlabelled = replace(
            trial, scored=trial.scored[~np.isin(trial.scored.digests, trial.pool.digests[rows])]
        )
        target, temperature = fitted.targets[0].evidence.target, fitted.targets[0].calibration.temperature
        to_label = choose_rows(target, temperature, waiting_rows(target.domain))[0].tolist()
        return field.scores(fitted, unlabelled, task, seed) | {"task": task, "to_label": to_label}

    if labelling == Labelling():
        return field.result(task, mix, seed)
    return kept(field.work, (field, task, mix, seed, labelling), compute)


def holds(found: Result) -> bool:
    low, high = found["summary"]["measured_accuracy_range"]
    return low <= found["adapted"] / 100 <= high


def measuring(results: Sequence[Result]) -> list[object]:
    summaries = [each["summary"] for each in results]
    errors = [
        100 * own["measured_accuracy"] - each["adapted"] for own, each in zip(summaries, results, strict=True)
    ]
    width = 100 * float(np.diff([each["measured_accuracy_range"] for each in summaries]).mean())
    return [len(results), sum(map(holds, results)), width, float(np.mean(errors))]


def main() -> None:
    flags = Field.parser(__doc__).parse_args()
    field = Field.of(flags)

    def results(labelling: Labelling, mix: str = "whole") -> list[Result]:
        return [
            result(field, task, mix, seed, labelling)
            for task in flags.tasks or field.tasks
            for seed in flags.seeds
        ]

    columns = [by_task(results(each)) for each in COLUMNS.values()]
    rows = {task: [mean_of(column[task]) for column in columns] for task in columns[0]}
    publish(f"labels, {field.name}", markdown(list(COLUMNS), rows), flags.docs)

    measured = {
        name: measuring(results(each)) for name, each in COLUMNS.items() if each.random and not each.wrong
    }
    headings = ["Runs", "The range holds", "Its width", "The figure's mean error"]
    publish(f"measuring, {field.name}", markdown(headings, measured), flags.docs)

    narrow = {mix: results(Labelling(25), mix) for mix in ("third", "one")}
    figures = {
        mix: [mean_of(own, "source-only"), mean_of(own), len(own), len(harmed(own))]
        for mix, own in narrow.items()
    }
    headings = ["Source-only", "With 25 labels", "Runs", f"That lose {HARM} points"]
    publish(f"narrow with labels, {field.name}", markdown(headings, figures), flags.docs)


if __name__ == "__main__":
    main()
