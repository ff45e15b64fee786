"""The model that a user would have had without adapting, scored on the same labelled images as the run's."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from adapt.callback import quietly, say
from adapt.data.domains import UNLABELLED, Data, Domain
from adapt.evaluation.evidence import Measurement
from adapt.hardware import launch
from adapt.planning.plan import Plan
from adapt.runs.run import Run
from adapt.training.fine_tuning import head_state
from adapt.training.stages import UNADAPTED, pseudo_label, train
from adapt.training.state import State

Answer = Callable[[Domain, np.ndarray], np.ndarray]  # some rows of a domain, to classes


class Baseline(NamedTuple):
    """Whether it is right on each labelled image."""

    evaluation: np.ndarray | None
    samples: list[np.ndarray | None]  # for each target


def score_unadapted(plan: Plan, start: State, measurements: Sequence[Measurement | None]) -> Baseline:
    """Under torchrun, every process makes this call."""
    data = start.data
    wanted = plan.writes_pages and plan.settings.score_unadapted and plan.settings.method != "source-only"
    if not wanted or not (data.evaluation or any(measurements)):
        return Baseline(None, [None] * len(measurements))
    answer = _of_run(plan.earlier, plan) if plan.earlier else _source_only(start)

    def hits(domain: Domain, rows: np.ndarray) -> np.ndarray:
        return answer(domain, rows) == domain.labels[rows]

    return Baseline(
        hits(data.evaluation, np.arange(len(data.evaluation.images))) if data.evaluation else None,
        [hits(each, own.rows) if own else None for each, own in zip(data.targets, measurements, strict=True)],
    )


def _of_run(run: Run, plan: Plan) -> Answer:
    def answer(domain: Domain, rows: np.ndarray) -> np.ndarray:
        paths = [domain.images.paths[row] for row in rows]
        logits = run.outputs(run.record.config.targets[0], paths, plan.fabric.device).logits
        plan.model.to(plan.fabric.device)  # the two share any frozen encoder, which has just left the device
        return logits.argmax(1).numpy()

    return answer


def _source_only(start: State) -> Answer:
    if start.model.has_adapters:
        start = head_state(start, start.model, start.data)
    elif not start.model.caches_features:
        say("Baseline  the same network on the source alone, which score_unadapted = false leaves out")
    settings, untracked = (
        start.settings.model_copy(update=UNADAPTED),
        launch(start.fabric.device, start.settings.precision),
    )
    blind = replace(start, data=_without_labels(start.data), settings=settings, fabric=untracked)
    with quietly():
        model = train(pseudo_label(blind)).state.model
    return lambda domain, rows: domain.outputs(model, rows).logits.argmax(1).numpy()


def _without_labels(data: Data) -> Data:
    targets = [replace(each, labels=np.full_like(each.labels, UNLABELLED)) for each in data.targets]
    return replace(data, targets=targets)
