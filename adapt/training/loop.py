"""The one training loop: steps, pseudo-labels, held-out scores, checkpoints, and stopping on request."""

import time
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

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
MOST_BY_THE_CLOCK = 20_000  # steps
OVERHEAD = 0.1  # of the scores and the checkpoints, over the steps


@dataclass
class Progress:
    step: int = 0  # how many are done
    metrics: list[dict[str, Any]] = field(default_factory=list)  # the lines of metrics.jsonl
    seconds: float = 0.0  # in the loop, over all resumptions
    step_seconds: float = 0.0  # the part of that in the step itself
    planned: int = 0  # the steps that the clock has allowed, if it decides

    def followed_by(self, later: "Progress") -> "Progress":
        metrics = self.metrics + [line | {"step": self.step + line["step"]} for line in later.metrics]
        seconds = self.seconds + later.seconds, self.step_seconds + later.step_seconds
        return Progress(self.step + later.step, metrics, *seconds)


class Round(NamedTuple):
    """One pass through the loop, with its own schedule."""

    folder: RunFolder | None = None  # without one, it writes no checkpoint and no candidate
    deadline: float | None = None  # the time at which it ends, in place of a number of steps
    is_last: bool = False  # it follows another, whose checkpoint and candidates stay as they are

    @property
    def checkpoint(self) -> Path | None:
        if self.folder is None:
            return None
        return self.folder.last_checkpoint if self.is_last else self.folder.checkpoint


IN_MEMORY = Round()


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
    """Trains `state.model` in place."""

    def __init__(self, state: State, this: Round = IN_MEMORY) -> None:
        self.learner, self.checkpoint, self.deadline = Learner(state), this.checkpoint, this.deadline
        self.folder = None if this.is_last else this.folder
        self.state, self.progress = replace(state, model=self.learner.outcome), Progress()
        self._losses: list[Tensor] = []

    def run(self) -> tuple[State, Progress]:
        """From the checkpoint, if there is one, to the last step."""
        if self.checkpoint and in_first_process(self.checkpoint.exists):
            self.state, self.progress = restore_checkpoint(self.checkpoint, self.learner, self.state)
            say(f"Resuming after step {self.progress.step:,}.")
            if self.progress.planned:
                self.deadline = None
                self._plan(self.progress.planned)
        with stop_requests() as requests:
            self._train(requests)
        return self.state, self.progress

    def _train(self, stop_requests: list[int]) -> None:
        progress, first = self.progress, self.progress.step
        saved_at = ticked_at = warm_at = time.monotonic()
        for index in self._indices():
            interval, position = divmod(index, self.state.interval)
            is_near_the_end = index + self.state.interval // 4 >= self.state.steps
            if position == 0 and index > 0 and self.state.settings.refresh_steps and not is_near_the_end:
                self.state = refresh(self.state, interval)
            if position == 0 or index == first:
                upcoming = batches(self.state, interval, position)
            self._step(next(upcoming), index)
            if index == first:
                self._losses[-1].cpu()  # waits for the device
                warm_at = time.monotonic()
            elif index == first + STEPS_TIMED or (self.deadline and progress.step % STEPS_BETWEEN_LOGS == 0):
                self._losses[-1].cpu()
                self._look_ahead((time.monotonic() - warm_at) / (index - first), index == first + STEPS_TIMED)

            steps = self.state.steps
            candidates = {round(steps * number / CANDIDATES) for number in range(1, CANDIDATES + 1)}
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
                    say(f"Stopped{saved if self.checkpoint else ''}.")
                    raise Stopped(128 + stop)

    def _indices(self) -> Iterator[int]:
        """Under a deadline, the number of steps is revised on the way."""
        if self.deadline is None:
            done, steps = self.progress.step, self.state.steps
            yield from track(range(done, steps), "Training", steps, done=done)
            return
        for percent in track(range(1, 101), "Training, in percent", 100):
            while 100 * self.progress.step < percent * self.state.steps:
                yield self.progress.step

    def _look_ahead(self, step_seconds: float, announces: bool) -> None:
        done, interval = self.progress.step, self.state.interval
        if self.deadline:
            allowed = done + max(0, int((self.deadline - time.time()) / step_seconds))
            self._plan(in_first_process(lambda: min(allowed, MOST_BY_THE_CLOCK)))
            if announces:
                say(f"Expected  about {self.state.steps:,} steps, in {duration(self.deadline - time.time())}")
        elif announces:
            left = self.state.steps - done + 1
            seconds = step_seconds * left * (1 + OVERHEAD) + left // interval * self.state.refresh_seconds
            say(f"Expected  about {duration(seconds)} of training")

    def _plan(self, steps: int) -> None:
        self.state, self.progress.planned = replace(self.state, steps=steps), steps
        self.learner.reschedule(steps)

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
        if self.checkpoint and self.state.fabric.is_global_zero:
            _require_finite(self.learner.network.state_dict().values(), self.progress.step)
            save_checkpoint(self.checkpoint, self.progress, self.learner, self.state)
        if self.folder and self.state.fabric.is_global_zero:
            write_lines(self.folder.metrics, self.progress.metrics)


def _require_finite(tensors: Iterable[Tensor], step: int) -> None:
    if not torch.stack([tensor.isfinite().all() for tensor in tensors]).all():
        raise InputError(
            f"the loss or the weights stopped being finite by step {step:,}; start anew with a lower "
            'learning_rate and head_learning_rate, or with precision = "fp32", in a --config file. '
            "Any earlier checkpoint is intact"
        )
