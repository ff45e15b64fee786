"""Score the labelled random sample, each image by a model that has not learnt its label."""

import math
from dataclasses import replace

import numpy as np

from adapt.callback import quietly
from adapt.data.measurement import Measurement, measurable
from adapt.training.loop import Loop
from adapt.training.pseudo_labels import with_given_labels
from adapt.training.state import State
from adapt.training.statistics import fit_statistics

BASELINES = ("unadapted", "adapted")


def measure(start: State, end: State) -> list[Measurement | None]:
    """For each target. A network that is too dear to train in folds never had its withheld labels."""
    samples = [measurable(each) if start.model.folds else each.withheld for each in start.data.targets]
    if not any(map(len, samples)):
        return [None] * len(samples)
    hits = _cross_fit(start, samples) if start.model.folds else _hits(end)
    return [
        Measurement(own, start.data.targets[target].groups[rows], _baselines(start, target, rows))
        if len(rows)
        else None
        for target, (rows, own) in enumerate(zip(samples, hits, strict=True))
    ]


def _cross_fit(start: State, samples: list[np.ndarray]) -> list[np.ndarray]:
    """The same training in fewer and longer steps, so that all the folds together cost as much as the run."""
    folds, hits = start.model.folds, [np.zeros(len(sample), bool) for sample in samples]
    steps = math.ceil(start.steps / folds)
    rate = start.settings.head_learning_rate * start.steps / max(steps, 1)
    settings = start.settings.model_copy(update={"head_learning_rate": rate, "refresh_steps": max(steps, 1)})
    pairs = list(zip(start.data.targets, samples, strict=True))
    for fold in range(folds):
        inside = [domain.turns(rows) % folds == fold for domain, rows in pairs]  # near copies share a fold
        targets = [
            replace(domain, withheld=rows[own]) for (domain, rows), own in zip(pairs, inside, strict=True)
        ]
        data = replace(start.data, targets=targets)
        state = replace(start, model=start.model.fork(), data=data, settings=settings, steps=steps)
        with quietly():
            state, _ = Loop(with_given_labels(state)).run()
        fit_statistics(state, state.model.sample_size // folds)
        for own, places, found in zip(hits, inside, _hits(state), strict=True):
            own[places] = found
    return hits


def _hits(state: State) -> list[np.ndarray]:
    """Of each target's withheld images."""
    hits = []
    for target, domain in enumerate(state.data.targets):
        predicted = rows = domain.withheld
        if len(rows):
            with state.fabric.autocast():
                logits = domain.outputs(state.model, rows).logits
            predicted = (logits + state.prior_bias(target)).argmax(1).numpy()
        hits.append(predicted == domain.labels[rows])
    return hits


def _baselines(start: State, target: int, rows: np.ndarray) -> dict[str, float]:
    """The answers that were found without labels show what those were worth."""
    own, labels = start.pseudo_labels[target], start.data.targets[target].labels
    places, answers = np.flatnonzero(np.isin(own.rows, rows)), own.estimate.first_answers
    if not answers or len(places) < len(rows):
        return {}
    truth = labels[own.rows[places]]
    return {name: float((answers[name].argmax(1).numpy()[places] == truth).mean()) for name in BASELINES}
