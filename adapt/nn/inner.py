"""Features from within a convolutional network: the map that its last stage starts from."""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import torch.nn.functional as F
from torch import Tensor, nn

MOST_VALUES = 1024  # of an image, unless the channels alone are more


@contextmanager
def keeping_maps(network: nn.Module) -> Iterator[dict[int, Tensor]]:
    """By its side, the last map of each size that a convolution has read.

    Backbones name their stages differently, so those are found by their sizes.
    """
    maps: dict[int, Tensor] = {}

    def keep(_: nn.Module, inputs: tuple[Tensor, ...]) -> None:
        if (side := inputs[0].shape[2]) > 1:  # a side of 1 is a gate's input, already pooled
            maps[side] = inputs[0]

    with ExitStack() as hooks:
        for module in network.modules():
            if isinstance(module, nn.Conv2d):
                hooks.enter_context(module.register_forward_pre_hook(keep))
        yield maps


@contextmanager
def keeping_inner_features(network: nn.Module) -> Iterator[list[Tensor]]:
    """Each pass adds its batch's, [N, D] on the CPU, to the list. A network with no such map adds none.

    The image aside, that map is the second smallest, or the only one.
    """
    kept: list[Tensor] = []

    def keep(*_: object) -> None:
        if sides := sorted(maps)[:-1]:
            side = sides[min(1, len(sides) - 1)]
            cells = min(side, max(1, math.isqrt(MOST_VALUES // maps[side].shape[1])))
            kept.append(F.adaptive_avg_pool2d(maps[side].float(), cells).flatten(1).cpu())
        maps.clear()

    with keeping_maps(network) as maps, network.register_forward_hook(keep):
        yield kept
