"""Whitening with groups of one: BatchNorm per domain, on PyTorch's own kernels."""

from typing import Any

import torch
from torch import Tensor


class StandardiseDomains(torch.autograd.Function):
    """Each domain is normalised straight into its rows of one output, which saves a concatenation."""

    @staticmethod
    def forward(
        ctx: Any, x: Tensor, scale: Tensor, shift: Tensor, layer: Any, rows: dict[int, slice]
    ) -> Tensor:
        y = torch.empty_like(x)
        ctx.eps, ctx.domains = layer.eps, []
        moments = scale.new_empty(len(rows), 2, len(scale))  # each domain's mean, and 1 / deviation
        for (domain, part), saved in zip(rows.items(), map(tuple, moments), strict=True):
            running = layer.running_mean[domain], layer.running_covariance[domain].view(-1)
            torch.native_batch_norm(
                x[part], scale, shift, *running, True, layer.momentum, layer.eps, out=(y[part], *saved)
            )
            ctx.domains.append((part, saved))
        ctx.save_for_backward(x, scale)
        return y

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, dy: Tensor) -> tuple[Tensor | None, ...]:
        x, scale = ctx.saved_tensors
        gradients = [
            torch.ops.aten.native_batch_norm_backward(
                dy[part], x[part], scale, None, None, *saved, True, ctx.eps, [True, True, True]
            )
            for part, saved in ctx.domains
        ]
        (dx, *d_parameters), *others = gradients
        for _, *more in others:
            torch._foreach_add_(d_parameters, more)
        return torch.cat([each[0] for each in gradients]) if others else dx, *d_parameters, None, None
