"""The pipeline's two stages that change the model. Each works on a fork, so it can be run again."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from adapt.callback import say
from adapt.distributed import in_first_process
from adapt.evaluation.evidence import Measurement, measurable
from adapt.nn.classifier import as_inputs
from adapt.pseudolabels.shift_type import ShiftType
from adapt.recipes import METHODS
from adapt.runs.files import read_tensors
from adapt.runs.folder import RunFolder
from adapt.training.checkpoint import Progress, has_pseudo_labels
from adapt.training.cross_fitting import measure
from adapt.training.loop import Loop, Validate
from adapt.training.pseudo_labels import refresh
from adapt.training.state import State
from adapt.training.statistics import fit_statistics, keep_absent_classes

COLOURING_IMAGES = 64
UNADAPTED = {"method": "source-only"} | METHODS["source-only"].settings


@dataclass(frozen=True)
class Trained:
    state: State
    progress: Progress
    chosen_step: int
    measurements: list[Measurement | None]  # for each target


def pseudo_label(state: State) -> State:
    """Fit the network to the domains as they are, and find the targets' first pseudo-labels."""
    model, data = state.model.fork(), state.data
    if not model.folds:
        data = replace(
            data, targets=[replace(each, withheld=measurable(each, every=2)) for each in data.targets]
        )
    state = replace(state, model=model, data=data)
    if data.sources or (data.has_only_a_head and state.settings.anchor):
        domains = data.targets if state.settings.anchor else data.sources
        count = max(2, COLOURING_IMAGES // len(domains))
        inputs = torch.cat([each.inputs.take(np.resize(each.training, count)) for each in domains])
        model.initialise(as_inputs(inputs.to(state.fabric.device)), state.settings.anchor)
    if not data.sources:
        model.prepare_source_free()
    if not state.settings.refresh_steps:
        return state
    fit_statistics(state, model.sample_size // 4)
    return refresh(state, 0)


def train(
    start: State,
    folder: RunFolder | None = None,
    validate: Validate | None = None,
    choose: Callable[[Sequence[dict[str, Any]]], int] | None = None,
) -> Trained:
    """`validate` scores five candidates on the way, and `choose` gives the step of the one to keep."""
    start = _as_begun(start, folder) if folder and start.pseudo_labels else start
    state = replace(start, model=start.model.fork())
    adapts = any(map(start.adapts, range(len(start.data.targets))))
    if not adapts:
        say("Shift     The target differs mainly in its mix of classes, so only the class prior adapts.")
        unadapted = replace(state, settings=state.settings.model_copy(update=UNADAPTED), pseudo_labels=())
        state = unadapted if state.data.sources else replace(state, steps=0)
    state, progress = Loop(state, folder, validate).run()

    def chosen() -> tuple[int, dict[str, torch.Tensor]]:
        if folder and choose:
            step = choose(progress.metrics)
            return step, read_tensors(folder.candidate(step))[0]
        return state.steps, {name: each.cpu() for name, each in state.model.network.state_dict().items()}

    step, weights = in_first_process(chosen)
    state.model.network.load_state_dict(weights)
    fit_statistics(state, state.model.sample_size)
    if state.target_classes and not state.data.sources:
        keep_absent_classes(state)
    if not adapts:
        state = replace(start, model=state.model, steps=state.steps)
    return Trained(state, progress, step, measure(start, state))


def _as_begun(start: State, folder: RunFolder) -> State:
    """A resumed run keeps its verdict on the type of shift, even if a later release would judge otherwise."""
    adapted = in_first_process(
        lambda: has_pseudo_labels(folder.checkpoint) if folder.checkpoint.exists() else None
    )
    if adapted in (None, any(map(start.adapts, range(len(start.data.targets))))):
        return start
    kept = ShiftType(float(bool(adapted)), disagreement=0.0)
    own = [replace(each, estimate=replace(each.estimate, shift_type=kept)) for each in start.pseudo_labels]
    return replace(start, pseudo_labels=tuple(own))
