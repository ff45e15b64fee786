"""One training step, as in the paper's figure: three batches, one forward pass, two losses."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import torch
from lightning_fabric import Fabric
from torch import Tensor, nn
from torch.optim.swa_utils import get_ema_multi_avg_fn

from adapt.config.groups import Objective, Optimisation
from adapt.data.augmentation import Views, joined
from adapt.nn.adapters import Adapted
from adapt.nn.classifier import Classifier, as_inputs
from adapt.nn.convert import fix_first_layers
from adapt.nn.cpu import IdleTaps
from adapt.nn.whitening import split_batch
from adapt.tasks.multi_label import Task
from adapt.training.sampler import Batch, Images
from adapt.training.state import State

TEACHER_DECAY = 0.99  # unless the settings have another

WARM_UP = 0.15
OPTIMIZERS: dict[str, Callable[..., torch.optim.Optimizer]] = {
    "adam": torch.optim.Adam,
    "adamw": torch.optim.AdamW,
    "sgd": partial(torch.optim.SGD, momentum=0.9),
}


class Learner:
    """The network and all that trains it. A step never waits for the host."""

    def __init__(self, state: State) -> None:
        settings, model = state.settings, state.model
        self.method, self.fabric, self.config = state.method, state.fabric, model.config
        self.network = model.network.train()
        fix_first_layers(self.network.body[:-1], settings.fixed_share)
        self.teacher = (
            MeanTeacher(model, self.fabric, settings.teacher_decay or TEACHER_DECAY)
            if self.method.teacher
            else None
        )
        self.outcome = self.teacher.model if self.teacher else model  # what the user gets
        self.views = Views(settings, may_mirror=not model.caches_features)
        self.loss = Loss(settings, model.task, self.method.loss, state.steps)
        self.optimizer = ScheduledOptimizer(settings, self.network, state.steps)
        self.wrapped = self.fabric.setup_module(self.network, move_to_device=False)
        self.idle_taps = IdleTaps(self.network)

    def step(self, batch: Batch, index: int) -> Tensor:
        """Learn from one batch. Returns the source loss and the target loss, on the device."""
        with self.idle_taps.cleared():
            losses = self.losses(batch)
            self.fabric.backward(self.loss.total(losses, index))
        self.optimizer.step(index)
        if self.teacher:
            self.teacher.follow(self.network, index)
        return losses.detach()

    def reschedule(self, steps: int) -> None:
        self.loss, self.optimizer.steps = replace(self.loss, steps=steps), steps

    def losses(self, batch: Batch) -> Tensor:
        sources, targets = ([as_inputs(each.inputs) for each in side] for side in batch[:2])
        count, views = self.method.views, self.views
        augmentations = (views.strong,) if self.teacher else (views.weak, views.strong)[:count]
        inputs = views.of_sources(sources, targets)
        inputs += [augment(images) for images in targets for augment in augmentations]

        with split_batch(self.network, self._shares(batch)):
            logits = list(self.wrapped(joined(inputs)).logits.split([len(each) for each in inputs]))

        of_targets = [logits[len(sources) + number * count :][:count] for number in range(len(targets))]
        taught = [
            [self.teacher.logits(views.weak(images), number)] if self.teacher else []
            for number, images in enumerate(targets)
        ]
        return self.loss(batch, logits[: len(sources)], of_targets, taught)

    def _shares(self, batch: Batch) -> list[int]:
        """How many images of the forward pass each domain has."""
        if not self.method.statistics_per_domain:
            return self.config.only(-1)
        sources = [len(each.inputs) for each in batch.sources] or [0] * len(self.config.sources)
        return sources + [self.method.views * len(each.inputs) for each in batch.targets]


@dataclass(frozen=True)
class Loss:
    """The paper's two losses, on the source's labels and on the target's views."""

    settings: Objective
    task: Task
    target_loss: str | None  # its name
    steps: int

    def __call__(
        self, batch: Batch, sources: list[Tensor], targets: list[list[Tensor]], taught: list[list[Tensor]]
    ) -> Tensor:
        """From each source's logits, each target's for each view, and those of any mean teacher."""
        supervised = unsupervised = (sources or targets[0])[0].new_zeros(())
        for logits, source in zip(sources, batch.sources, strict=True):
            supervised = supervised + self._on_labels([logits], source) / len(sources)
        for views, more, target in zip(targets, taught, batch.targets, strict=True):
            if target.labels is not None:  # they count as much as the source's, from the first step
                supervised = supervised + self._on_labels(views, target) / len(targets)
            consensus = self.task.target_losses[str(self.target_loss)](views + more, self._log_prior(target))
            diversity = target.evenness_weight * self.task.diversity_loss(torch.cat(views), batch.prior)
            own = self.settings.target_weight * consensus + self.settings.diversity_weight * diversity
            unsupervised = unsupervised + target.loss_weight * own / len(targets)
        return torch.stack([supervised, unsupervised])

    def total(self, losses: Tensor, step: int) -> Tensor:
        """The target's share rises over the first steps."""
        length = min(self.settings.ramp * self.steps, self.settings.longest_ramp or self.steps)
        return losses[0] + min(1.0, (step + 1) / max(1.0, length)) ** self.settings.ramp_power * losses[1]

    def _on_labels(self, views: list[Tensor], images: Images) -> Tensor:
        assert images.labels is not None
        labels = torch.cat([images.labels] * len(views))
        return self.task.labelled_loss(torch.cat(views), labels, self.settings.label_smoothing)

    def _log_prior(self, target: Images) -> Tensor | None:
        if target.pseudo_labels is None:
            return None
        weight = target.evenness_weight * self.settings.neighbour_weight
        return self.task.log_prior(target.pseudo_labels, weight, target.labels)


class MeanTeacher:
    """A moving average of the network, which gives one view and is the final model (French et al., 2018)."""

    def __init__(self, student: Classifier, fabric: Fabric, decay: float = TEACHER_DECAY) -> None:
        self.model, self._fabric, self._decay = student.fork(), fabric, decay
        self.network = self.model.network.requires_grad_(False)

    def follow(self, student: nn.Module, step: int) -> None:
        old, new = ([*each.parameters(), *each.buffers()] for each in (self.network, student))
        get_ema_multi_avg_fn(min(self._decay, step / (step + 1)))(old, new, None)

    @torch.no_grad()
    def logits(self, images: Tensor, target: int) -> Tensor:
        config = self.model.config
        for module in self.network.modules():
            if isinstance(module, Adapted):
                module.eval()  # so that it sees every patch
        with self._fabric.autocast(), split_batch(self.network, config.only(len(config.sources) + target)):
            return self.network(joined([images])).logits


class ScheduledOptimizer:
    """With one rate for the backbone, and one for what follows it."""

    def __init__(self, settings: Optimisation, network: nn.Module, steps: int) -> None:
        self.settings, self.network, self.steps = settings, network, steps
        groups: list[list[Tensor]] = [[], []]
        for name, parameter in network.named_parameters():
            groups[not name.startswith("body.backbone.")].append(parameter)
        self.inner = OPTIMIZERS[settings.optimizer](
            [{"params": group} for group in groups], weight_decay=settings.weight_decay, fused=True
        )

    def step(self, index: int) -> None:
        peaks = self.settings.learning_rate, self.settings.head_learning_rate
        for group, peak in zip(self.inner.param_groups, peaks, strict=True):
            group["lr"] = peak * self._rate_factor((index + 0.5) / self.steps)
        if self.settings.gradient_clip:
            torch.nn.utils.clip_grad_norm_(self.network.parameters(), self.settings.gradient_clip)
        self.inner.step()
        self.inner.zero_grad()

    def _rate_factor(self, progress: float) -> float:
        """Tenfold drops where the settings name them, as in the paper; otherwise one cycle."""
        if self.settings.decay_at:
            return 0.1 ** sum(progress > point for point in self.settings.decay_at)
        if progress < WARM_UP:
            return progress / WARM_UP
        return (1 + math.cos(math.pi * (progress - WARM_UP) / (1 - WARM_UP))) / 2
