"""One training step, as in the paper's figure: three batches, one forward pass, two losses."""

import copy
import math
from collections.abc import Callable
from functools import partial

import torch
import torch.nn.functional as F
from lightning_fabric import Fabric
from torch import Tensor
from torch.optim.swa_utils import get_ema_multi_avg_fn

from adapt.config import Settings
from adapt.data.augmentation import VIEWS
from adapt.data.batches import Batch
from adapt.data.domains import UNLABELLED
from adapt.nn.classifier import Classifier, Network, as_inputs
from adapt.nn.convert import fix_first_layers
from adapt.nn.losses import consistency_loss, diversity_loss, entropy_loss, mcc_loss, mec_loss
from adapt.nn.whitening import split_batch
from adapt.recipes import METHODS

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
    """The network, its optimizer and any teacher. A step never waits for the host."""

    def __init__(self, model: Classifier, settings: Settings, steps: int, fabric: Fabric) -> None:
        self.settings, self.method, self.steps, self.fabric = (
            settings,
            METHODS[settings.method],
            steps,
            fabric,
        )
        self.blueprint, self.network = model.blueprint, model.network.train()
        fix_first_layers(self.network.body[:-1], settings.fixed_share)
        self.teacher = copy.deepcopy(self.network).requires_grad_(False) if self.method.teacher else None
        self.weak, self.strong = (
            partial(view, mirror=settings.mirror) for view in VIEWS[settings.augmentation]
        )

        self.peak_rates = settings.learning_rate, settings.head_learning_rate
        groups: list[list[Tensor]] = [[], []]
        for name, parameter in self.network.named_parameters():
            groups[not name.startswith("body.backbone.")].append(parameter)
        self.optimizer = OPTIMIZERS[settings.optimizer](
            [{"params": group} for group in groups], weight_decay=settings.weight_decay, fused=True
        )
        self.wrapped = fabric.setup_module(self.network, move_to_device=False)

    @property
    def outcome(self) -> Network:
        """The network that the user gets."""
        return self.teacher or self.network

    def step(self, batch: Batch, index: int) -> Tensor:
        """Learn from one batch. Returns the source loss and the target loss, on the device."""
        for group, peak in zip(self.optimizer.param_groups, self.peak_rates, strict=True):
            group["lr"] = peak * self._rate_factor((index + 0.5) / self.steps)
        losses = self.losses(batch)
        self.fabric.backward(losses[0] + self._ramp(index) * losses[1])
        self.optimizer.step()
        self.optimizer.zero_grad()
        if self.teacher is not None:
            self._update_teacher(self.teacher, min(TEACHER_DECAY, index / (index + 1)))
        return losses.detach()

    def losses(self, batch: Batch) -> Tensor:
        settings, count = self.settings, self.method.views
        # Half of the source is augmented like each target view, so that the domains' statistics compare.
        halves = [as_inputs(rows).chunk(2) for rows in batch.sources]
        sources = [view for first, second in halves for view in (self.weak(first), self.strong(second))]
        targets = [as_inputs(rows) for rows in batch.targets]
        augmentations = (self.strong,) if self.teacher is not None else (self.weak, self.strong)[:count]
        views = [augment(images) for images in targets for augment in augmentations]

        with split_batch(self.network, self._shares(len(batch.sources), count)):
            logits = self.wrapped(_joined(sources + views)).logits.split(settings.batch_size)

        source_loss = labelled_loss = target_loss = logits[0].new_zeros(())
        for own, labels in zip(logits, batch.labels, strict=False):
            source_loss = source_loss + F.cross_entropy(own, labels, label_smoothing=settings.label_smoothing)
        for position, pseudo_labels in enumerate(batch.pseudo_labels):
            start = len(batch.sources) + position * count
            own_views = list(logits[start : start + count])
            taught = self._ask_teacher(targets[position], position)
            evenness = batch.evenness_weights[position]
            trust = evenness * settings.neighbour_weight
            log_prior = None if pseudo_labels is None else trust * (pseudo_labels + 1e-3).log()
            if (given := batch.given.get(position)) is not None:
                labelled_loss = labelled_loss + self._labelled_loss(own_views, given)
                log_prior = _certain_of(given, own_views[0], log_prior)
            loss = TARGET_LOSSES[str(self.method.loss)](own_views + taught, log_prior)
            diversity = evenness * batch.weights[position] * diversity_loss(torch.cat(own_views), batch.prior)
            weight = settings.target_weight * batch.weights[position]
            target_loss = target_loss + weight * loss + settings.diversity_weight * diversity
        supervised_loss = source_loss / max(1, len(batch.sources)) + labelled_loss / max(1, len(targets))
        return torch.stack([supervised_loss, target_loss / max(1, len(targets))])

    def _labelled_loss(self, views: list[Tensor], given: Tensor) -> Tensor:
        """A labelled target image counts as much as one of the source, from the first step."""
        smoothing, labels = self.settings.label_smoothing, given.repeat(len(views))
        losses = F.cross_entropy(
            torch.cat(views), labels, ignore_index=UNLABELLED, reduction="none", label_smoothing=smoothing
        )
        return losses.mean()

    def _shares(self, sources: int, views: int) -> list[int]:
        if not self.method.statistics_per_domain:
            return self.blueprint.only(-1)
        return [min(sources, 1)] * len(self.blueprint.sources) + [views] * len(self.blueprint.targets)

    @torch.no_grad()
    def _ask_teacher(self, images: Tensor, target: int) -> list[Tensor]:
        if self.teacher is None:
            return []
        shares = self.blueprint.only(len(self.blueprint.sources) + target)
        with self.fabric.autocast(), split_batch(self.teacher, shares):
            return [self.teacher(_joined([self.weak(images)])).logits]

    def _update_teacher(self, teacher: Network, decay: float) -> None:
        old, new = ([*each.parameters(), *each.buffers()] for each in (teacher, self.network))
        get_ema_multi_avg_fn(decay)(old, new, None)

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


def _certain_of(given: Tensor, logits: Tensor, log_prior: Tensor | None) -> Tensor:
    """A log prior under which the consensus of a labelled image is its label."""
    certain = 1e4 * (given[:, None] == torch.arange(logits.shape[1], device=given.device))
    return certain if log_prior is None else certain + log_prior


def _joined(parts: list[Tensor]) -> Tensor:
    joined = torch.cat(parts)
    return joined.contiguous(memory_format=torch.channels_last) if joined.ndim == 4 else joined
