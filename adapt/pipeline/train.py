"""The pipeline's two stages that change the model. Each works on a fork, so it can be run again."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from adapt.callback import say
from adapt.config.recipes import METHODS
from adapt.distributed import in_first_process
from adapt.evaluation.checks import choose_step
from adapt.hardware import launch
from adapt.nn.classifier import as_inputs
from adapt.nn.networks import FrozenBackbone
from adapt.pseudolabels.shift import ShiftType
from adapt.runs.files import read_tensors
from adapt.runs.folder import RunFolder
from adapt.training.estimates import fit_statistics, keep_absent_classes, refresh
from adapt.training.loop import IN_MEMORY, Loop, Progress, Round, has_pseudo_labels
from adapt.training.refit import refit_head
from adapt.training.state import State, budget

COLOURING_IMAGES = 64
UNADAPTED = {"method": "source-only"} | METHODS["source-only"].settings


class Trained(NamedTuple):
    state: State
    progress: Progress  # of the network, where adapters have trained, and not of the head after them
    chosen_step: int


def pseudo_label(state: State) -> State:
    """Fit the network to the domains as they are, and find the targets' first pseudo-labels."""
    model, data = state.model.fork(), state.data
    state = replace(state, model=model)
    if (data.sources and not model.has_learnt) or (data.has_only_a_head and state.settings.anchor):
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


def train(start: State, this: Round = IN_MEMORY) -> Trained:
    """With a folder, it writes checkpoints, and scores five candidates on the way to keep the best."""
    folder = this.folder
    start = _as_begun(start, folder) if folder and start.pseudo_labels and not this.is_last else start
    state = replace(start, model=start.model.fork())
    adapts = any(map(start.adapts, range(len(start.data.targets))))
    if not adapts:
        say("Shift     The target differs mainly in its mix of classes, so only the class prior adapts.")
        unadapted = replace(state, settings=state.settings.model_copy(update=UNADAPTED), pseudo_labels=())
        state = unadapted if state.data.sources else replace(state, steps=0)
    state, progress = Loop(state, this).run()

    def chosen() -> tuple[int, dict[str, torch.Tensor]]:
        if folder and state.settings.held_out and state.settings.choose_model:
            step = choose_step(progress.metrics)
            return step, read_tensors(folder.candidate(step))[0]
        return state.steps, {name: each.cpu() for name, each in state.model.network.state_dict().items()}

    step, weights = in_first_process(chosen)
    state.model.network.load_state_dict(weights)
    fit_statistics(state, state.model.sample_size)
    refit_head(state)
    if state.target_classes and not state.data.sources:
        keep_absent_classes(state)
    if not adapts:
        state = replace(start, model=state.model, steps=state.steps)
    return Trained(state, progress, step)


def of_the_head(start: State) -> State:
    """The frozen run that comes before and after a transformer's adapters."""
    settings, device = start.settings.for_the_head(), start.fabric.device
    steps = budget(settings, FrozenBackbone, device, [len(each.images) for each in start.data.domains])
    return State(start.model, start.data, settings, steps, launch(device, settings.precision))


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
