"""The optimizer, with one rate for the backbone and one for what follows it, on a schedule."""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor, nn

from adapt.config.groups import Optimisation

WARM_UP = 0.15
OPTIMIZERS: dict[str, Callable[..., torch.optim.Optimizer]] = {
    "adam": torch.optim.Adam,
    "adamw": torch.optim.AdamW,
    "sgd": partial(torch.optim.SGD, momentum=0.9),
}


class ScheduledOptimizer:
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
