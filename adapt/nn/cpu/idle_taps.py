"""On a tiny map, some taps of a convolution meet only padding. oneDNN may leave garbage as their gradient."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import torch
import torch.nn.functional as F
from torch import Tensor, nn


class IdleTaps:
    def __init__(self, network: nn.Module) -> None:
        self._unseen = [
            each for each in network.modules() if isinstance(each, nn.Conv2d) and each.weight.is_cpu
        ]
        self._idle: dict[nn.Conv2d, Tensor] = {}

    @contextmanager
    def cleared(self) -> Iterator[None]:
        """Around a forward and a backward pass. The first finds the taps."""
        with ExitStack() as hooks:
            while self._unseen:
                hooks.enter_context(self._unseen.pop().register_forward_pre_hook(self._find))
            yield
        for layer, idle in self._idle.items():
            if layer.weight.grad is not None:
                layer.weight.grad.masked_fill_(idle, 0)

    def _find(self, layer: nn.Conv2d, inputs: tuple[Tensor, ...]) -> None:
        if not isinstance(layer.padding, str) and any(layer.padding):
            ones = torch.ones(1, 1, *inputs[0].shape[2:])
            met = F.unfold(ones, layer.kernel_size, layer.dilation, layer.padding, layer.stride).sum(2)
            if not met.all():
                self._idle[layer] = met.view(layer.kernel_size) == 0
