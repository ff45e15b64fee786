"""One training step, as in the paper's figure: three batches, one forward pass, two losses."""

import math
from collections.abc import Callable
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.optim.swa_utils import get_ema_multi_avg_fn

from adapt.data.augmentation import VIEWS
from adapt.data.domains import UNLABELLED
from adapt.data.restyling import restyled
from adapt.nn.classifier import as_inputs
from adapt.nn.convert import fix_first_layers
from adapt.nn.idle_taps import IdleTaps
from adapt.nn.losses import consistency_loss, diversity_loss, entropy_loss, mcc_loss, mec_loss
from adapt.nn.whitening import split_batch
from adapt.training.sampler import Batch, Images
from adapt.training.state import State

TEACHER_DECAY = 0.99
WARM_UP = 0.15

# name -> a function of the logits of each view, the network's own first, and a log prior
TARGET_LOSSES: dict[str, Callable[[list[Tensor], Tensor | None], Tensor]] = {
    "mec": lambda views, log_prior: mec_loss(views[0], views[1], log_prior),
    "entropy": lambda views, _: entropy_loss(views[0]),
    "consistency": lambda views, _: consistency_loss(views[0], views[1]),
    "consistency-threshold": lambda views, _: consistency_loss(views[0], views[1], threshold=0.936),
    "mcc": lambda views, _: mcc_loss(views[0]),
}
OPTIMIZERS: dict[str, Callable[..., torch.optim.Optimizer]] = {
    "adam": torch.optim.Adam,
    "adamw": torch.optim.AdamW,
    "sgd": partial(torch.optim.SGD, momentum=0.9),
}


class Learner:
    """The network, its optimizer and any mean teacher. A step never waits for the host."""

    def __init__(self, state: State) -> None:
        self.settings, self.method, self.steps = state.settings, state.method, state.steps
        self.fabric, self.config, self.network = state.fabric, state.model.config, state.model.network.train()
        fix_first_layers(self.network.body[:-1], self.settings.fixed_share)
        self.outcome = state.model.fork() if self.method.teacher else state.model  # what the user gets
        self.mean_teacher = self.outcome.network.requires_grad_(False) if self.method.teacher else None
        mirror = self.settings.mirror and not state.model.caches_features
        self.weak, self.strong = (
            partial(view, mirror=mirror, recolour=self.settings.recolour)
            for view in VIEWS[self.settings.augmentation]
        )

        self.peak_rates = self.settings.learning_rate, self.settings.head_learning_rate
        groups: list[list[Tensor]] = [[], []]
        for name, parameter in self.network.named_parameters():
            groups[not name.startswith("body.backbone.")].append(parameter)
        self.optimizer = OPTIMIZERS[self.settings.optimizer](
            [{"params": group} for group in groups], weight_decay=self.settings.weight_decay, fused=True
        )
        self.wrapped = self.fabric.setup_module(self.network, move_to_device=False)
        self.idle_taps = IdleTaps(self.network)

    def step(self, batch: Batch, index: int) -> Tensor:
        """Learn from one batch. Returns the source loss and the target loss, on the device."""
        for group, peak in zip(self.optimizer.param_groups, self.peak_rates, strict=True):
            group["lr"] = peak * self._rate_factor((index + 0.5) / self.steps)
        with self.idle_taps.cleared():
            losses = self.losses(batch)
            self.fabric.backward(losses[0] + self._ramp(index) * losses[1])
        if self.settings.gradient_clip:
            torch.nn.utils.clip_grad_norm_(self.network.parameters(), self.settings.gradient_clip)
        self.optimizer.step()
        self.optimizer.zero_grad()
        if self.mean_teacher is not None:
            old, new = ([*each.parameters(), *each.buffers()] for each in (self.mean_teacher, self.network))
            get_ema_multi_avg_fn(min(TEACHER_DECAY, index / (index + 1)))(old, new, None)
        return losses.detach()

    def losses(self, batch: Batch) -> Tensor:
        settings, count = self.settings, self.method.views
        sources, targets = (
            [as_inputs(each.inputs) for each in side] for side in (batch.sources, batch.targets)
        )
        if settings.restyle and settings.recolour and targets:
            sources = [restyled(images, torch.cat(targets)) for images in sources]
        # Half of the source is augmented like each target view, so that the domains' statistics compare.
        views = [
            torch.cat([self.weak(first), self.strong(second)])
            for first, second in (each.chunk(2) for each in sources)
        ]
        augmentations = (self.strong,) if self.method.teacher else (self.weak, self.strong)[:count]
        views += [augment(images) for images in targets for augment in augmentations]

        with split_batch(self.network, self._shares(len(sources), count)):
            logits = self.wrapped(_joined(views)).logits.split([len(each) for each in views])

        source_loss = labelled_loss = target_loss = logits[0].new_zeros(())
        for own, source in zip(logits, batch.sources, strict=False):
            assert source.labels is not None
            source_loss = source_loss + F.cross_entropy(
                own, source.labels, label_smoothing=settings.label_smoothing
            )
        for position, target in enumerate(batch.targets):
            start = len(batch.sources) + position * count
            own_views = list(logits[start : start + count])
            if target.labels is not None:
                labelled_loss = labelled_loss + self._labelled_loss(own_views, target.labels)
            all_views = own_views + self._mean_teachers_view(targets[position], position)
            loss = TARGET_LOSSES[str(self.method.loss)](all_views, self._log_prior(target))
            diversity = (
                target.evenness_weight
                * target.loss_weight
                * diversity_loss(torch.cat(own_views), batch.prior)
            )
            weight = settings.target_weight * target.loss_weight
            target_loss = target_loss + weight * loss + settings.diversity_weight * diversity
        supervised_loss = source_loss / max(1, len(batch.sources)) + labelled_loss / max(1, len(targets))
        return torch.stack([supervised_loss, target_loss / max(1, len(targets))])

    def _log_prior(self, target: Images) -> Tensor | None:
        """The pseudo-labels' say in the consensus. That of a labelled image is its label."""
        if target.pseudo_labels is None:
            return None
        log_prior = (
            target.evenness_weight * self.settings.neighbour_weight * (target.pseudo_labels + 1e-3).log()
        )
        if target.labels is None:
            return log_prior
        return log_prior + 1e4 * (
            target.labels[:, None] == torch.arange(log_prior.shape[1], device=log_prior.device)
        )

    def _labelled_loss(self, views: list[Tensor], labels: Tensor) -> Tensor:
        """A labelled target image counts as much as one of the source, from the first step."""
        smoothing, labels = self.settings.label_smoothing, labels.repeat(len(views))
        losses = F.cross_entropy(
            torch.cat(views), labels, ignore_index=UNLABELLED, reduction="none", label_smoothing=smoothing
        )
        return losses.mean()

    def _shares(self, sources: int, views: int) -> list[int]:
        if not self.method.statistics_per_domain:
            return self.config.only(-1)
        source, target = self.settings.batch_size * min(sources, 1), self.settings.target_batch_size
        return [source] * len(self.config.sources) + [views * (target or self.settings.batch_size)] * len(
            self.config.targets
        )

    @torch.no_grad()
    def _mean_teachers_view(self, images: Tensor, target: int) -> list[Tensor]:
        if self.mean_teacher is None:
            return []
        shares = self.config.only(len(self.config.sources) + target)
        with self.fabric.autocast(), split_batch(self.mean_teacher, shares):
            return [self.mean_teacher(_joined([self.weak(images)])).logits]

    def _ramp(self, index: int) -> float:
        """The share of the target loss that counts in this step."""
        length = min(self.settings.ramp * self.steps, self.settings.longest_ramp or self.steps)
        return min(1.0, (index + 1) / max(1.0, length)) ** self.settings.ramp_power

    def _rate_factor(self, progress: float) -> float:
        """Tenfold drops where the settings name them, as in the paper; otherwise one cycle."""
        if self.settings.decay_at:
            return 0.1 ** sum(progress > point for point in self.settings.decay_at)
        if progress < WARM_UP:
            return progress / WARM_UP
        return (1 + math.cos(math.pi * (progress - WARM_UP) / (1 - WARM_UP))) / 2


def _joined(parts: list[Tensor]) -> Tensor:
    joined = torch.cat(parts)
    return joined.contiguous(memory_format=torch.channels_last) if joined.ndim == 4 else joined
