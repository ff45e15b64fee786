"""Train a vision transformer on a random share of each image's patches (Liu et al., WACV 2023)."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor, nn


@dataclass(frozen=True)
class PatchDropout:
    block: nn.Module  # the first one, whose input already holds the positions
    patches: int  # the last tokens; those before them are class tokens and registers

    @classmethod
    @torch.no_grad()
    def of(cls, backbone: nn.Module, images: Tensor) -> Self | None:
        """None unless the blocks treat the patches as a set, which is tried on `images`.

        Windows, convolutions and relative or rotary positions need the whole grid.
        """
        stacks = [each for each in backbone.modules() if isinstance(each, nn.ModuleList | nn.Sequential)]
        stem = next((each for each in backbone.modules() if isinstance(each, nn.Conv2d)), None)
        if stem is None or not any(map(len, stacks)):
            return None
        blocks = max(stacks, key=lambda stack: sum(each.numel() for each in stack.parameters()))
        dropout = cls(blocks[0], (images.shape[2] // stem.stride[0]) * (images.shape[3] // stem.stride[1]))
        whole = backbone(images)
        try:
            with dropout._changing(lambda patches: patches.roll(1, 1)):
                moved = backbone(images)
            with dropout._changing(lambda patches: patches[:, 1:]):
                backbone(images)
        except (RuntimeError, ValueError, IndexError, AssertionError):
            return None
        return dropout if (moved - whole).norm() < 1e-4 * whole.norm() else None

    @contextmanager
    def keeping(self, share: float) -> Iterator[None]:
        def some(patches: Tensor) -> Tensor:
            order = torch.rand(patches.shape[:2], device=patches.device).argsort(1)
            return patches.take_along_dim(order[:, : max(1, round(share * self.patches)), None], 1)

        with self._changing(some):
            yield

    @contextmanager
    def _changing(self, change: Callable[[Tensor], Tensor]) -> Iterator[None]:
        def hook(_: nn.Module, inputs: tuple[Any, ...]) -> tuple[Any, ...]:
            tokens, *others = inputs  # [N, tokens, D]
            if tokens.ndim != 3 or tokens.shape[1] < self.patches:
                raise ValueError("the first block takes no list of patches")
            special, patches = tokens[:, : -self.patches], tokens[:, -self.patches :]
            return torch.cat([special, change(patches)], 1), *others

        with self.block.register_forward_pre_hook(hook):
            yield
