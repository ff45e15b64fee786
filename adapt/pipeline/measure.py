"""Which labels are kept from training, and what they then say of the model and of an unadapted one."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from adapt.callback import quietly, say
from adapt.data.domains import UNLABELLED, Data, Domain
from adapt.evaluation.evidence import Measurement, draws, measurable
from adapt.hardware import launch
from adapt.pipeline.plan import Plan
from adapt.pipeline.train import UNADAPTED, of_the_head, pseudo_label, train
from adapt.runs.run import Run
from adapt.training.estimates import fit_statistics, with_given_labels
from adapt.training.loop import Loop
from adapt.training.refit import refit_head
from adapt.training.state import State

BASELINES = ("unadapted", "adapted")
IMAGES_FOR_THE_SCALE = 512
Hits = Callable[[Domain, np.ndarray], np.ndarray]  # of some rows of a domain


def withhold(state: State) -> State:
    """A head is measured in folds. What trains on pixels costs more, so it lacks every second scene."""
    if state.model.folds and not state.model.has_adapters:
        return state
    targets = [replace(each, withheld=measurable(each, every=2)) for each in state.data.targets]
    return replace(state, data=replace(state.data, targets=targets))


def measure(start: State, end: State) -> list[Measurement | None]:
    """For each target. Each image is scored by a model that has not learnt its label."""
    samples = [measurable(each) if start.model.folds else each.withheld for each in start.data.targets]
    if not any(map(len, samples)):
        return [None] * len(samples)
    if start.model.folds:
        logits = _cross_fit(start, end, samples)
    else:
        logits = [_logits(end, target, rows) for target, rows in enumerate(samples)]
    return [
        Measurement.of_sample(domain, rows, end.model.task.hits(own, domain.truth(rows)))._replace(
            logits=own, baselines=_baselines(start, target, rows)
        )
        if len(rows)
        else None
        for target, (domain, rows, own) in enumerate(zip(start.data.targets, samples, logits, strict=True))
    ]


def on_the_scale_of(
    final: State, measured: State, found: list[Measurement | None]
) -> list[Measurement | None]:
    """A model that has trained on is surer of itself, and a threshold must carry over to it."""
    return [
        own
        and own._replace(logits=own.logits * _usual_margin(final, target) / _usual_margin(measured, target))
        for target, own in enumerate(found)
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
        refit_head(state)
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
    """No label is read."""
    logits = _logits(state, target, state.data.targets[target].sample(IMAGES_FOR_THE_SCALE))
    return float(state.model.task.margins(logits).mean()) + 1e-9


def _baselines(start: State, target: int, rows: np.ndarray) -> dict[str, float]:
    """The answers that were found without labels show what those were worth."""
    own, labels = start.pseudo_labels[target], start.data.targets[target].labels
    places, answers = np.flatnonzero(np.isin(own.rows, rows)), own.estimate.first_answers
    if not answers or len(places) < len(rows):
        return {}
    weights = np.bincount(draws(start.data.targets[target]))[own.rows[places]]
    hits = {
        name: start.model.task.hits(answers[name].numpy()[places], labels[own.rows[places]])
        for name in BASELINES
    }
    return {name: float(np.average(each, weights=weights)) for name, each in hits.items()}


class Baseline(NamedTuple):
    """Its hits on each labelled image."""

    evaluation: np.ndarray | None
    samples: list[np.ndarray | None]  # for each target


def score_unadapted(plan: Plan, start: State, measurements: Sequence[Measurement | None]) -> Baseline:
    """Under torchrun, every process makes this call."""
    data = start.data
    wanted = plan.settings.score_unadapted and plan.settings.method != "source-only"
    if not wanted or not (data.evaluation or any(measurements)):
        return Baseline(None, [None] * len(measurements))
    hits = _of_run(plan.earlier, plan) if plan.earlier else _source_only(start)
    return Baseline(
        hits(data.evaluation, np.arange(len(data.evaluation.images))) if data.evaluation else None,
        [hits(each, own.rows) if own else None for each, own in zip(data.targets, measurements, strict=True)],
    )


def _of_run(run: Run, plan: Plan) -> Hits:
    def hits(domain: Domain, rows: np.ndarray) -> np.ndarray:
        paths = [domain.images.paths[row] for row in rows]
        name = plan.job.target or run.record.config.targets[0]
        probabilities = run.answer(name, paths, plan.fabric.device).numpy()
        plan.model.to(plan.fabric.device)  # the two share any frozen encoder, which has just left the device
        return run.model.task.hits(probabilities, domain.truth(rows))

    return hits


def _source_only(start: State) -> Hits:
    if start.model.has_adapters:
        start = of_the_head(start)
    elif not start.model.caches_features:
        say("Baseline  the same network on the source alone, which score_unadapted = false leaves out")
    settings, untracked = (
        start.settings.model_copy(update=UNADAPTED),
        launch(start.fabric.device, start.settings.precision),
    )
    blind = replace(start, data=_without_labels(start.data), settings=settings, fabric=untracked)
    with quietly():
        model = train(pseudo_label(blind)).state.model
    return lambda domain, rows: domain.hits(model, rows)


def _without_labels(data: Data) -> Data:
    targets = [replace(each, labels=np.full_like(each.labels, UNLABELLED)) for each in data.targets]
    return replace(data, targets=targets)
