"""The training loop: steps, pseudo-labels, held-out scores, checkpoints, and stopping on request."""

import copy
import signal
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor

from adapt.assessment.scores import score_held_out
from adapt.console import duration, say, track
from adapt.data.batches import Batches
from adapt.data.sharing import from_all_ranks
from adapt.errors import InputError
from adapt.nn.classifier import as_inputs
from adapt.nn.convert import anchor, colour_like, copy_statistics
from adapt.runs.files import write_lines, write_tensors
from adapt.runs.folder import RunFolder
from adapt.training.checkpoint import Progress, restore_checkpoint, save_checkpoint
from adapt.training.curriculum import Curriculum
from adapt.training.measuring import score_withheld
from adapt.training.step import Learner

STEPS_BETWEEN_LOGS = 10  # reading a loss makes the host wait for the device
CANDIDATES = 5
OVERHEAD = 0.15  # of the optimizer and the scores, over a forward and backward pass
COLOURING_IMAGES = 64


class Loop:
    def __init__(self, learner: Learner, curriculum: Curriculum, folder: RunFolder) -> None:
        self.learner, self.curriculum, self.folder = learner, curriculum, folder
        self.fabric, self.settings = learner.fabric, learner.settings
        self.progress = Progress()
        self._losses: list[Tensor] = []

    def run(self) -> Progress:
        """Train from the folder's checkpoint, if it has one, to the last step."""
        if self.fabric.broadcast(self.folder.checkpoint.exists()):
            self.progress = restore_checkpoint(self.folder.checkpoint, self.learner, self.curriculum)
            say(f"Resuming after step {self.progress.step:,}.")
        else:
            self._start_from_the_data()
        first, last = self.progress.step, self.learner.steps
        if first < last:
            batches = self.curriculum.batches(first // self.curriculum.interval)
            seconds = self._seconds_per_step(batches) * (last - first) * (1 + OVERHEAD)
            refreshes = (last - 1) // self.curriculum.interval - first // self.curriculum.interval
            seconds += refreshes * self.curriculum.refresh_seconds
            say(f"Expected  about {duration(seconds)} of training")
            with _stop_requests() as stop_signals:
                self._train(batches, stop_signals)
        return self.progress

    def _train(self, batches: Batches, stop_signals: list[int]) -> None:
        progress, steps = self.progress, self.learner.steps
        candidates = {round(steps * number / CANDIDATES) for number in range(1, CANDIDATES + 1)}
        saved_at = ticked_at = time.monotonic()
        for index in track(range(progress.step, steps), "Training", steps, done=progress.step):
            number, position = divmod(index, self.curriculum.interval)
            if position == 0 and index > 0:
                if self.settings.refresh_steps:
                    self.curriculum.refresh(self.learner.outcome, number)
                batches = self.curriculum.batches(number)
            batch = batches.get(position, self.fabric.global_rank, self.fabric.device)
            self._seed(index)
            began = time.monotonic()
            self._losses.append(self.learner.step(batch, index))
            progress.step_seconds += time.monotonic() - began
            progress.step += 1

            due = progress.step % STEPS_BETWEEN_LOGS == 0 or progress.step in candidates
            if due or (stop_signals and self.fabric.world_size == 1):
                self._log(is_candidate=progress.step in candidates)
                now = time.monotonic()
                progress.seconds, ticked_at = progress.seconds + now - ticked_at, now
                stop = max(from_all_ranks(max(stop_signals, default=0)))
                if stop or progress.step == steps or now - saved_at >= self.settings.checkpoint_seconds:
                    self._save()
                    saved_at = time.monotonic()
                if stop:
                    say(f"Stopped and saved after step {progress.step:,}. Add --resume to continue.")
                    raise SystemExit(128 + stop)

    def _start_from_the_data(self) -> None:
        network, blueprint, anchored = self.learner.network, self.learner.blueprint, self.settings.anchor
        if blueprint.kind.fine_tunes:
            domains = self.curriculum.targets if anchored else self.curriculum.sources
            count = max(2, COLOURING_IMAGES // len(domains))
            pixels = torch.cat([each.images.inputs.take(np.resize(each.training, count)) for each in domains])
            images = as_inputs(pixels.to(self.fabric.device))
            if anchored:
                anchor(network.body[:-1], images)  # the neck is new, and has nothing to keep
            colour_like(network, images)
        if self.settings.refresh_steps and not self.curriculum.estimates:
            self.curriculum.fit_statistics(network, blueprint.kind.sample_size // 4)
            self.curriculum.refresh(network, 0)
        if self.learner.teacher is not None:
            self.learner.teacher.load_state_dict(network.state_dict())

    def _seconds_per_step(self, batches: Batches) -> float:
        """Time a trial pass, which leaves no trace. The first one only warms up."""
        learner, before = self.learner, copy.deepcopy(self.learner.network.state_dict())
        for _ in range(2):
            began = time.monotonic()
            loss = learner.losses(batches.get(0, self.fabric.global_rank, self.fabric.device)).sum()
            self.fabric.backward(loss)
            loss.item()
            learner.optimizer.zero_grad()
        seconds = time.monotonic() - began
        learner.network.load_state_dict(before)
        return seconds

    def _seed(self, index: int) -> None:
        """A seed for each step and process, so that no generator's state needs saving."""
        entropy = np.random.SeedSequence([self.settings.seed, index, self.fabric.global_rank])
        seed = int(entropy.generate_state(1)[0])
        torch.default_generator.manual_seed(seed)
        if self.fabric.device.type == "cuda":
            torch.cuda.manual_seed(seed)

    def _log(self, is_candidate: bool) -> None:
        losses = torch.stack(self._losses).mean(0)
        self._losses.clear()
        require_finite([losses], self.progress.step)
        line = {"step": self.progress.step, "source_loss": losses[0].item(), "target_loss": losses[1].item()}
        if is_candidate and self.fabric.is_global_zero:
            network, curriculum = self.learner.outcome, self.curriculum
            require_finite(network.state_dict().values(), self.progress.step)
            if not self.learner.method.statistics_per_domain:
                copy_statistics(network, -1, to=slice(None))
            with self.fabric.autocast():
                line |= score_held_out(network, curriculum.blueprint, curriculum.sources, curriculum.targets)
            if found := [each for each in score_withheld(network, curriculum) if each]:
                line["measured_accuracy"] = float(np.mean([each.estimate.accuracy for each in found]))
                line["measured_images"] = sum(each.images for each in found)
            write_tensors(self.folder.candidate(self.progress.step), network.state_dict())
        self.progress.metrics.append(line)

    def _save(self) -> None:
        if self.fabric.is_global_zero:
            require_finite(self.learner.network.state_dict().values(), self.progress.step)
            save_checkpoint(self.folder.checkpoint, self.progress, self.learner, self.curriculum)
            write_lines(self.folder.metrics, self.progress.metrics)


def require_finite(tensors: Iterable[Tensor], step: int) -> None:
    if not torch.stack([tensor.isfinite().all() for tensor in tensors]).all():
        raise InputError(
            f"the loss or the weights stopped being finite by step {step:,}; start anew with a lower "
            'learning_rate and head_learning_rate, or with precision = "fp32", in a --config file. '
            "Any earlier checkpoint is intact"
        )


@contextmanager
def _stop_requests() -> Iterator[list[int]]:
    """Note Ctrl-C and SIGTERM, so that the loop can finish its step and save."""
    received: list[int] = []
    # Python lets only the main thread handle signals.
    kinds = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    before = {kind: signal.signal(kind, lambda number, _: received.append(number)) for kind in kinds}
    try:
        yield received
    finally:
        for kind, handler in before.items():
            signal.signal(kind, handler)
