"""The labelling app at the field protocol, on saved features. The pool's own classes answer for a person."""

from dataclasses import replace
from functools import partial

import numpy as np

from adapt.app.learner import RANDOM_FIRST, Learner, next_grid
from adapt.data.domains import UNLABELLED, Domain, no_rows
from adapt.labelling.sheets import waiting_rows
from adapt.pipeline import rounds
from adapt.pipeline.assess import Result as Fitted
from benchmarks import labels
from benchmarks.field import Field, by_task, mean_of
from benchmarks.protocol import Trial
from benchmarks.results import Result, kept, markdown, publish
from benchmarks.saved_features import embedded, hits_of, with_labels

ACTIONS, OVERLOOKED = 150, 0.1
NEW_CLASS_LABELS, LEAST_CLASSES = 15, 6


def learner_of(fitted: Fitted) -> Learner:
    target, temperature = fitted.targets[0].evidence.target, fitted.targets[0].calibration.temperature
    return Learner(target.model, target.domain, target.assumptions, temperature.item())


def labelled_in_the_app(
    learner: Learner, domain: Domain, truth: np.ndarray, overlooked: float, seed: int
) -> Domain:
    """An action is a single answer, a correction in a grid, or a grid confirmed."""
    random, given, classes = np.random.default_rng(seed), np.full(len(truth), UNLABELLED), truth.max() + 1
    first = waiting_rows(domain)[:RANDOM_FIRST]
    given[first], left = truth[first], ACTIONS - len(first)
    domain = replace(domain, labels=given)
    fit = learner.fit(domain, classes, no_rows())
    while left > 0 and len(rows := next_grid(fit, domain)):
        shown = fit.probabilities[learner.places(rows)].argmax(1).numpy()
        fit = learner.fit(domain, classes, no_rows())  # the next grid appears before this one is learnt
        noticed = np.flatnonzero((shown != truth[rows]) & (random.random(len(rows)) >= overlooked))
        if len(noticed) >= left:  # the last corrections are saved, and the grid is never confirmed
            rows = rows[noticed[:left]]
            given[rows] = truth[rows]
        else:
            given[rows], given[rows[noticed]] = shown, truth[rows[noticed]]
        domain, left = (
            replace(domain, picked=np.union1d(domain.picked, rows)),
            left - len(noticed) - 1,
        )
    return domain


def accuracies(field: Field, task: str, seed: int) -> Result:
    trial, other = field.trials(task, "whole", seed)
    start, truth = field.start(trial, other, seed), trial.pool.labels
    learner = learner_of(rounds.fit(start))
    domains = [
        labelled_in_the_app(learner, start.data.targets[0], truth, each, seed) for each in (0, OVERLOOKED)
    ]
    states = [replace(start, data=replace(start.data, targets=[each])) for each in domains]
    app, hurried, whole = (
        100 * hits_of(rounds.fit(each), trial.scored).mean() for each in (*states, with_labels(start, truth))
    )
    return {
        "100 labels on sheets": labels.result(field, task, "whole", seed, labels.LOOP)["adapted"],
        f"{ACTIONS} actions": app,
        "A tenth of the errors overlooked": hurried,
        "All of the pool's labels": whole,
        "Images labelled in the app": float(len(domains[0].answered)),
    }


def new_class(field: Field, task: str, seed: int) -> Result:
    """The source lacks a class at random. Before, its images are in the target, with no labels."""
    trial = Trial.of(field.features, task, "whole", seed)
    new = np.random.default_rng([seed, field.tasks.index(task)]).choice(
        np.flatnonzero(np.bincount(trial.pool.labels) >= NEW_CLASS_LABELS)
    )
    source, is_new = trial.source[trial.source.labels != new], trial.scored.labels == new
    start = embedded(source, trial.pool.features, seed=seed)
    order, given = start.data.targets[0].order, np.full(len(trial.pool), UNLABELLED)
    given[order[trial.pool.labels[order] == new][:NEW_CLASS_LABELS]] = new
    after = hits_of(rounds.fit(with_labels(start, given)), trial.scored)
    names = [name for number, name in enumerate(source.classes) if number != new]
    without, others = (
        replace(each, classes=names, labels=each.labels - (each.labels > new))
        for each in (source, trial.scored[~is_new])
    )
    before = hits_of(rounds.fit(embedded(without, trial.pool.features, seed=seed)), others)
    figures = {"Its recall": after[is_new], "The others, before": before, "The others, after": after[~is_new]}
    return {name: 100 * hits.mean() for name, hits in figures.items()}


def main() -> None:
    parser = Field.parser(__doc__)
    parser.add_argument("--table", choices=["actions", "new-class"], default="actions")
    flags = parser.parse_args()
    field, measure = Field(flags.features, flags.work), accuracies if flags.table == "actions" else new_class
    results = [
        kept(field.work, (field, task, seed, flags.table), partial(measure, field, task, seed))
        | {"task": task}
        for task in flags.tasks or field.tasks
        if measure is accuracies
        or len(Trial.of(field.features, task, "all", 0).source.classes) >= LEAST_CLASSES
        for seed in flags.seeds
    ]
    columns = [name for name in results[0] if name != "task"]
    rows = {task: [mean_of(own, name) for name in columns] for task, own in by_task(results).items()}
    publish(f"app, {flags.table}", markdown(columns, rows), flags.docs)


if __name__ == "__main__":
    main()
