"""Whether an export's promise holds on unseen images, at the field protocol on saved features.

A draw labels the first rows of check.csv, trains, and sets the thresholds on the cross-fitted sample.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from adapt.data.domains import UNLABELLED
from adapt.errors import InputError
from adapt.labelling.sheets import waiting_rows
from adapt.pipeline import rounds
from adapt.runs.labelled import LabelledSample
from benchmarks.field import Field
from benchmarks.results import Result, kept, markdown, publish
from benchmarks.saved_features import outputs_of, with_labels
from export.promise import Promise

LABELS, DRAWS, WANTED = 200, 20, 0.9


class Draw(NamedTuple):
    sample: LabelledSample
    probabilities: np.ndarray  # of the unseen images, by the final model
    truth: np.ndarray
    classes: list[str]
    largest: int  # the class with the most images in the pool


class Outcome(NamedTuple):
    reached: float  # the accuracy or the recall on the unseen images
    worth: float  # the share answered, or the precision
    best: float  # the same, for the best threshold that the unseen images' own labels would allow


def draw(field: Field, task: str, seed: int) -> Draw:
    trial, other = field.trials(task, "whole", seed)

    def compute() -> Result:
        start, labels = field.start(trial, other, seed), np.full(len(trial.pool), UNLABELLED)
        rows = waiting_rows(start.data.targets[0])[:LABELS]
        labels[rows] = trial.pool.labels[rows]
        fitted = rounds.fit(with_labels(start, labels))
        logits = outputs_of(fitted, trial.unseen.features).logits / fitted.targets[0].calibration.temperature
        sample = fitted.targets[0].labelled_sample()
        return {"sample": [each.tolist() for each in sample[1:-1]], "unseen": logits.softmax(1).tolist()}

    found = kept(field.work, ("review", field, task, seed), compute)
    labels, groups, probabilities, unfamiliar = map(np.array, found["sample"])
    sample = LabelledSample(list(map(str, groups)), labels, groups, probabilities, unfamiliar)
    largest = np.bincount(trial.pool.labels).argmax()
    return Draw(sample, np.array(found["unseen"]), trial.unseen.labels, trial.pool.classes, int(largest))


def accuracy(own: Draw) -> Outcome:
    labels, review = Promise(own.classes, WANTED, {}).rule(own.sample).decide(own.probabilities, own.classes)
    hits, sizes = labels == own.truth, np.arange(1, len(labels) + 1)
    enough = hits[np.argsort(-own.probabilities.max(1))].cumsum() >= WANTED * sizes
    reached = hits[~review].mean() if not review.all() else 1.0
    return Outcome(reached, 1 - review.mean(), sizes[enough].max(initial=0) / len(labels))


def recall(own: Draw) -> Outcome:
    rule = Promise(own.classes, None, {own.classes[own.largest]: WANTED}).rule(own.sample)
    called, truly = (
        rule.decide(own.probabilities, own.classes).labels == own.largest,
        own.truth == own.largest,
    )
    found = truly[np.argsort(-own.probabilities[:, own.largest])].cumsum()
    precisions = found / np.arange(1, len(found) + 1)
    return Outcome(
        called[truly].mean(), truly[called].mean(), precisions[found >= WANTED * truly.sum()].max()
    )


def row(score: Callable[[Draw], Outcome], draws: Sequence[Draw]) -> list[object]:
    outcomes = []
    for own in draws:
        try:
            outcomes.append(score(own))
        except InputError:
            continue
    if not outcomes:
        return [len(draws), 0, "", "", "", ""]
    reached, worth, best = np.array(outcomes).T
    held = int((reached >= WANTED).sum())
    return [len(draws), len(outcomes), held, *(100 * float(each.mean()) for each in (reached, worth, best))]


def main() -> None:
    parser = Field.parser(__doc__)
    parser.set_defaults(seeds=range(DRAWS))
    flags = parser.parse_args()
    field = Field.of(flags)
    draws = {
        task.replace("-", " to "): [draw(field, task, seed) for seed in flags.seeds]
        for task in flags.tasks or field.tasks
    }
    draws["All"] = [each for own in draws.values() for each in own]
    for score, figures in (
        (accuracy, ["Accuracy", "Share answered", "Best share"]),
        (recall, ["Recall", "Precision", "Best precision"]),
    ):
        rows = {task: row(score, own) for task, own in draws.items()}
        table = markdown(["Draws", "That export", "That meet it", *figures], rows)
        publish(f"promised {score.__name__}, {field.name}", table, flags.docs)


if __name__ == "__main__":
    main()
