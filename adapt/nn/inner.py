"""Features from within a convolutional network: the map that its last stage starts from."""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import torch.nn.functional as F
from torch import Tensor, nn

MOST_VALUES = 1024  # of an image, unless the channels alone are more


@contextmanager
def keeping_inner_features(network: nn.Module) -> Iterator[list[Tensor]]:
    """Each pass adds its batch's, [N, D] on the CPU, to the list. A network with no such map adds none.

    Backbones name their stages differently, so the map is found among those that convolutions read, the
    image aside: it is the second smallest, or the only one.
    """
    kept: list[Tensor] = []
    maps: dict[int, Tensor] = {}

    def keep(*_: object) -> None:
        sides = sorted(side for side in maps if side > 1)[:-1]  # a side of 1 is a gate's input
        for side in sides[:2][-1:]:
            cells = min(side, max(1, math.isqrt(MOST_VALUES // maps[side].shape[1])))
            kept.append(F.adaptive_avg_pool2d(maps[side].float(), cells).flatten(1).cpu())
        maps.clear()

    with ExitStack() as hooks:
        for module in network.modules():
            if isinstance(module, nn.Conv2d):
                hook = module.register_forward_pre_hook(lambda _, x: maps.update({x[0].shape[2]: x[0]}))
                hooks.enter_context(hook)
        hooks.enter_context(network.register_forward_hook(keep))
        yield kept
