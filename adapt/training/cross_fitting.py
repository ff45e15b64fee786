"""Score the labelled random sample, each image by a model that has not learnt its label."""

import math
from dataclasses import replace

import numpy as np

from adapt.callback import quietly
from adapt.evaluation.evidence import Measurement, draws, measurable
from adapt.training.loop import Loop
from adapt.training.pseudo_labels import with_given_labels
from adapt.training.state import State
from adapt.training.statistics import fit_statistics

BASELINES = ("unadapted", "adapted")
IMAGES_FOR_THE_SCALE = 512


def measure(start: State, end: State) -> list[Measurement | None]:
    """For each target. A network that is too dear to train in folds never had its withheld labels."""
    samples = [measurable(each) if start.model.folds else each.withheld for each in start.data.targets]
    if not any(map(len, samples)):
        return [None] * len(samples)
    if start.model.folds:
        logits = _cross_fit(start, end, samples)
    else:
        logits = [_logits(end, target, rows) for target, rows in enumerate(samples)]
    return [
        Measurement.of_sample(domain, rows, own.argmax(1) == domain.labels[rows])._replace(
            logits=own, baselines=_baselines(start, target, rows)
        )
        if len(rows)
        else None
        for target, (domain, rows, own) in enumerate(zip(start.data.targets, samples, logits, strict=True))
    ]


def _cross_fit(start: State, end: State, samples: list[np.ndarray]) -> list[np.ndarray]:
    """The same training in fewer and longer steps, so that all the folds together cost as much as the run."""
    folds, classes = start.model.folds, len(start.model.config.classes)
    logits = [np.zeros((len(sample), classes), np.float32) for sample in samples]
    margins = [_usual_margin(end, target) for target in range(len(samples))]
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
        for target, (own, places) in enumerate(zip(logits, inside, strict=True)):
            # A shorter training is less sure of itself, and a threshold must carry over to the final model.
            scale = margins[target] / _usual_margin(state, target)
            own[places] = scale * _logits(state, target, targets[target].withheld)
    return logits


def _logits(state: State, target: int, rows: np.ndarray) -> np.ndarray:
    if not len(rows):
        return np.zeros((0, len(state.model.config.classes)), np.float32)
    with state.fabric.autocast():
        logits = state.data.targets[target].outputs(state.model, rows).logits
    return (logits + state.prior_bias(target)).numpy()


def _usual_margin(state: State, target: int) -> float:
    """By how much the first class leads the second, on average. No label is read."""
    ordered = np.sort(_logits(state, target, state.data.targets[target].sample(IMAGES_FOR_THE_SCALE)))
    return float((ordered[:, -1] - ordered[:, -2]).mean()) + 1e-9


def _baselines(start: State, target: int, rows: np.ndarray) -> dict[str, float]:
    """The answers that were found without labels show what those were worth."""
    own, labels = start.pseudo_labels[target], start.data.targets[target].labels
    places, answers = np.flatnonzero(np.isin(own.rows, rows)), own.estimate.first_answers
    if not answers or len(places) < len(rows):
        return {}
    weights = np.bincount(draws(start.data.targets[target]))[own.rows[places]]
    hits = {name: answers[name].argmax(1).numpy()[places] == labels[own.rows[places]] for name in BASELINES}
    return {name: float(np.average(each, weights=weights)) for name, each in hits.items()}
