"""The one training loop: steps, pseudo-labels, held-out scores, checkpoints, and stopping on request."""

import time
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from adapt.callback import Stopped, duration, say, stop_requests, track
from adapt.distributed import from_all_ranks, in_first_process
from adapt.errors import InputError
from adapt.evaluation.checks import score_held_out
from adapt.nn.convert import copy_statistics
from adapt.runs.files import read_tensors, reading, under_prefix, with_prefix, write_lines, write_tensors
from adapt.runs.folder import RunFolder
from adapt.training.estimates import is_taught, refresh
from adapt.training.sampler import Batch, batches
from adapt.training.state import PseudoLabels, State
from adapt.training.step import Learner

PSEUDO_LABEL_KEYS = "survey.rows", "survey.beliefs", "survey.apart"  # part of the format

STEPS_BETWEEN_LOGS = 10  # reading a loss makes the host wait for the device
STEPS_TIMED = 3  # after the first, which warms up
CANDIDATES = 5
OVERHEAD = 0.1  # of the scores and the checkpoints, over the steps


@dataclass
class Progress:
    step: int = 0  # how many are done
    metrics: list[dict[str, Any]] = field(default_factory=list)  # the lines of metrics.jsonl
    seconds: float = 0.0  # in the loop, over all sittings
    step_seconds: float = 0.0  # the part of that in the step itself


def save_checkpoint(path: Path, progress: Progress, learner: Learner, state: State) -> None:
    """Everything that a stopped run needs to go on exactly as it would have."""
    tensors = with_prefix("network", learner.network.state_dict())
    for target, own in enumerate(state.pseudo_labels):
        values = torch.from_numpy(own.rows), own.estimate.pseudo_labels, torch.tensor(own.estimate.domain_gap)
        tensors |= {f"{key}.{target}": value for key, value in zip(PSEUDO_LABEL_KEYS, values, strict=True)}
    if learner.teacher:
        tensors |= with_prefix("teacher", learner.teacher.network.state_dict())
    for number, values_by_name in learner.optimizer.inner.state_dict()["state"].items():
        tensors |= with_prefix(f"optimizer.{number}", values_by_name)
    write_tensors(path, tensors, notes=asdict(progress))


def has_pseudo_labels(path: Path) -> bool:
    return f"{PSEUDO_LABEL_KEYS[0]}.0" in read_tensors(path)[0]


def restore_checkpoint(path: Path, learner: Learner, state: State) -> tuple[State, Progress]:
    """`state` is as the run began."""
    tensors, notes = in_first_process(lambda: read_tensors(path))
    with reading(path):
        learner.network.load_state_dict(under_prefix("network", tensors))
        if learner.teacher:
            learner.teacher.network.load_state_dict(under_prefix("teacher", tensors))
        progress, restored = Progress(**notes), []
        taught = is_taught(state, (progress.step - 1) // state.interval)
        tolerance = 0.0 if taught else state.settings.label_shift_tolerance
        for target, first in enumerate(state.pseudo_labels):
            rows, pseudo_labels, gap = (tensors[f"{key}.{target}"] for key in PSEUDO_LABEL_KEYS)
            estimate = replace(first.estimate, pseudo_labels=pseudo_labels, domain_gap=gap.item())
            restored.append(PseudoLabels(rows.numpy(), replace(estimate, tolerance=tolerance)))

        optimizer = learner.optimizer.inner
        parameters = [parameter for group in optimizer.param_groups for parameter in group["params"]]
        moments: dict[int, dict[str, Tensor]] = defaultdict(dict)
        for key, tensor in under_prefix("optimizer", tensors).items():
            number, name = key.split(".")
            like = parameters[int(number)].detach()
            # Fused optimizers need their state in the parameter's own memory layout.
            moments[int(number)][name] = like.clone().copy_(tensor) if tensor.ndim else tensor
        optimizer.load_state_dict(optimizer.state_dict() | {"state": moments})
    return replace(state, pseudo_labels=tuple(restored)), progress


class Loop:
    """Trains `state.model` in place. Without a folder, it writes no checkpoint and no candidate."""

    def __init__(self, state: State, folder: RunFolder | None = None) -> None:
        self.learner, self.folder = Learner(state), folder
        self.state, self.progress = replace(state, model=self.learner.outcome), Progress()
        self._losses: list[Tensor] = []

    def run(self) -> tuple[State, Progress]:
        """From the folder's checkpoint, if it has one, to the last step."""
        if self.folder and in_first_process(self.folder.checkpoint.exists):
            self.state, self.progress = restore_checkpoint(self.folder.checkpoint, self.learner, self.state)
            say(f"Resuming after step {self.progress.step:,}.")
        with stop_requests() as requests:
            self._train(requests)
        return self.state, self.progress

    def _train(self, stop_requests: list[int]) -> None:
        progress, steps, first = self.progress, self.state.steps, self.progress.step
        candidates = {round(steps * number / CANDIDATES) for number in range(1, CANDIDATES + 1)}
        saved_at = ticked_at = warm_at = time.monotonic()
        for index in track(range(first, steps), "Training", steps, done=first):
            interval, position = divmod(index, self.state.interval)
            if position == 0 and index > 0 and self.state.settings.refresh_steps:
                self.state = refresh(self.state, interval)
            if position == 0 or index == first:
                upcoming = batches(self.state, interval, position)
            self._step(next(upcoming), index)
            if index == first:
                self._losses[-1].cpu()  # waits for the device
                warm_at = time.monotonic()
            elif index == first + STEPS_TIMED:
                self._losses[-1].cpu()
                seconds = (time.monotonic() - warm_at) / STEPS_TIMED * (steps - index) * (1 + OVERHEAD)
                seconds += (steps - index) // self.state.interval * self.state.refresh_seconds
                say(f"Expected  about {duration(seconds)} of training")

            due = progress.step % STEPS_BETWEEN_LOGS == 0 or progress.step in candidates
            if due or (stop_requests and self.state.fabric.world_size == 1):
                self._log(is_candidate=progress.step in candidates)
                now = time.monotonic()
                progress.seconds, ticked_at = progress.seconds + now - ticked_at, now
                stop = max(from_all_ranks(max(stop_requests, default=0)))
                if stop or progress.step == steps or now - saved_at >= self.state.settings.checkpoint_seconds:
                    self._save()
                    saved_at = time.monotonic()
                if stop:
                    saved = f" and saved after step {progress.step:,}. Add --resume to continue"
                    say(f"Stopped{saved if self.folder else ''}.")
                    raise Stopped(128 + stop)

    def _step(self, batch: Batch, index: int) -> None:
        """With a seed for each step and process, so that no generator's state needs saving."""
        fabric, began = self.state.fabric, time.monotonic()
        entropy = np.random.SeedSequence([self.state.settings.seed, index, fabric.global_rank])
        seed = int(entropy.generate_state(1)[0])
        torch.default_generator.manual_seed(seed)
        if fabric.device.type != "cpu":
            torch.get_device_module(fabric.device).manual_seed(seed)
        self._losses.append(self.learner.step(batch, index))
        self.progress.step_seconds += time.monotonic() - began
        self.progress.step += 1

    def _log(self, is_candidate: bool) -> None:
        losses = torch.stack(self._losses).mean(0)
        step, network = self.progress.step, self.state.model.network
        self._losses.clear()
        _require_finite([losses], step)
        line = {"step": step, "source_loss": losses[0].item(), "target_loss": losses[1].item()}
        if is_candidate and self.state.fabric.is_global_zero:
            _require_finite(network.state_dict().values(), step)
            if not self.state.method.statistics_per_domain:
                copy_statistics(network, -1, to=slice(None))
            if self.folder:
                line |= score_held_out(self.state.model, self.state.data)
                write_tensors(self.folder.candidate(step), network.state_dict())
        self.progress.metrics.append(line)
        self.state.fabric.log_dict({name: line[name] for name in line.keys() - {"step"}}, step)

    def _save(self) -> None:
        if self.folder and self.state.fabric.is_global_zero:
            _require_finite(self.learner.network.state_dict().values(), self.progress.step)
            save_checkpoint(self.folder.checkpoint, self.progress, self.learner, self.state)
            write_lines(self.folder.metrics, self.progress.metrics)


def _require_finite(tensors: Iterable[Tensor], step: int) -> None:
    if not torch.stack([tensor.isfinite().all() for tensor in tensors]).all():
        raise InputError(
            f"the loss or the weights stopped being finite by step {step:,}; start anew with a lower "
            'learning_rate and head_learning_rate, or with precision = "fp32", in a --config file. '
            "Any earlier checkpoint is intact"
        )
