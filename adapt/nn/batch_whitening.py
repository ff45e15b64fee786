"""Whitening by a batch's own statistics, with a closed-form backward.

On a GPU each operation is a launch. So only the passes over the activations are made domain by domain, and
the small matrices of all domains and groups go through each operation together, as [domains, groups, g, g].

A block-diagonal matrix is held as its blocks, [groups, g, g]. Matrix units are idle on blocks as small as
4 x 4, so neighbouring blocks are packed into wider tiles whose extra entries are zero or ignored.
`parts` are the rows of the batch that belong to each domain.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

WIDEST_PRODUCT_TILE, WIDEST_KERNEL_TILE = 16, 48  # the fastest with AVX-512
# With AVX2 alone, convolutions are fastest on tiles of one vector.
WIDEST_CPU_KERNEL_TILE = 8 if torch.backends.cpu.get_cpu_capability() == "AVX2" else WIDEST_KERNEL_TILE


def channel_sums(batch: Tensor, parts: Sequence[slice]) -> Tensor:
    """[N, C, H, W] -> [parts, C], in at least float32."""
    return _sum_each(batch.sum((2, 3)), parts)


def block_products(left: Tensor, right: Tensor, parts: Sequence[slice], group_size: int) -> Tensor:
    """The blocks [parts, groups, g, g] of the sum over pixels of left rightᵀ, in at least float32."""
    width = _tile_width(left.shape[1], group_size, WIDEST_PRODUCT_TILE)
    tiled = [each.unflatten(1, (-1, width)).flatten(3) for each in (left, right)]  # [N, tiles, width, pixels]
    if left.element_size() < 4:
        # 16-bit products are slow on strided tiles. Rounding per image, then adding, keeps them accurate.
        blocks = _sum_each(_diagonal_blocks(left.flatten(2) @ right.flatten(2).mT, group_size), parts)
    elif left.stride(1) == 1:  # the pixels of a part's images then form one axis, with no copy
        pairs = ([each[part].movedim(0, 2).flatten(2) for each in tiled] for part in parts)
        blocks = torch.stack([_diagonal_blocks(rows @ columns.mT, group_size) for rows, columns in pairs])
    else:
        blocks = _sum_each(_diagonal_blocks(tiled[0] @ tiled[1].mT, group_size), parts)
    return blocks.view(len(parts), -1, group_size, group_size)


def as_kernels(blocks: Tensor, dtype: torch.dtype) -> Tensor:
    """[..., groups, g, g] as the kernels [..., C, tile width, 1, 1] of grouped convolutions."""
    *leading, groups, size, _ = blocks.shape
    width = _tile_width(groups * size, size, WIDEST_CPU_KERNEL_TILE if blocks.is_cpu else WIDEST_KERNEL_TILE)
    tiles = blocks.new_zeros(*leading, groups * size // width, width, width, dtype=dtype)
    _diagonal_blocks(tiles, size).copy_(blocks.unflatten(-3, (-1, width // size)))
    return tiles.view(*leading, -1, width, 1, 1)


def transform(batch: Tensor, kernel: Tensor, bias: Tensor | None = None) -> Tensor:
    """Multiply each pixel by the block-diagonal matrix that `as_kernels` packed, and add the bias."""
    return F.conv2d(batch, kernel, bias, groups=kernel.shape[0] // kernel.shape[1])


def times_vector(blocks: Tensor, vector: Tensor) -> Tensor:
    """[..., groups, g, g] times [..., C] -> [..., C]."""
    return (blocks @ vector.view(*blocks.shape[:-1], 1)).flatten(-3)


def _sum_each(per_image: Tensor, parts: Sequence[slice]) -> Tensor:
    """[N, ...] -> [parts, ...], in at least float32."""
    dtype = torch.promote_types(per_image.dtype, torch.float32)
    sums = per_image.new_empty(len(parts), *per_image.shape[1:], dtype=dtype)
    for part, own in zip(parts, sums, strict=True):
        torch.sum(per_image[part], 0, dtype=dtype, out=own)
    return sums


def _tile_width(channels: int, group_size: int, widest: int) -> int:
    widths = range(group_size, max(group_size, widest) + 1, group_size)
    return max(width for width in widths if channels % width == 0)


def _diagonal_blocks(tiles: Tensor, size: int) -> Tensor:
    """A view [..., width, width] -> [..., width / size, size, size]."""
    grid = tiles.unflatten(-1, (-1, size)).unflatten(-3, (-1, size))
    return grid.diagonal(dim1=-4, dim2=-2).movedim(-1, -3)


class Moments(NamedTuple):
    mean: Tensor  # μ, [domains, C]
    covariance: Tensor  # Σ, [domains, groups, g, g]
    centred: Tensor  # x − μ, [N, C, H, W]
    counts: list[int]  # of each domain's pixels


def moments(x: Tensor, parts: Sequence[slice], group_size: int) -> Moments:
    counts = [x[part].numel() // x.shape[1] for part in parts]
    mean = channel_sums(x, parts)
    torch._foreach_div_(mean.unbind(), counts)
    centred = torch.empty_like(x)  # since E[xxᵀ] − μμᵀ would cancel
    for part, own in zip(parts, mean.to(x.dtype), strict=True):
        torch.sub(x[part], own.view(-1, 1, 1), out=centred[part])
    covariance = block_products(centred, centred, parts, group_size)
    torch._foreach_div_(covariance.unbind(), counts)
    return Moments(mean, covariance, centred, counts)


def cholesky(covariance: Tensor, shrinkage: float, eps: float) -> Tensor:
    """L, where LLᵀ is Σ after shrinkage."""
    shrunk = _shrink(covariance, shrinkage, eps)
    factor, failed = torch.linalg.cholesky_ex(shrunk)
    # A group that rounding has left indefinite is standardised instead, without asking the host.
    return torch.where(failed.bool()[..., None, None], _diagonal(shrunk).sqrt().diag_embed(), factor)


def whitening_matrix(covariance: Tensor, shrinkage: float, eps: float) -> Tensor:
    """W = L⁻¹."""
    identity = torch.eye(covariance.shape[-1], dtype=covariance.dtype, device=covariance.device)
    return torch.linalg.solve_triangular(cholesky(covariance, shrinkage, eps), identity, upper=False)


class WhitenDomains(torch.autograd.Function):
    """y = A (x − μ) + β with A = γ C W, for a `DomainWhitening` in training, whose averages it updates."""

    @staticmethod
    def forward(
        ctx: Any, x: Tensor, scale: Tensor, shift: Tensor, layer: Any, rows: dict[int, slice]
    ) -> Tensor:
        parts = list(rows.values())
        mean, covariance, centred, counts = moments(x, parts, layer.group_size)
        whitening = whitening_matrix(covariance, layer.shrinkage, layer.eps)
        colouring = scale.view(-1, layer.group_size, 1) * layer.colouring.expand_as(whitening)
        matrix = colouring @ whitening

        unbiased = torch._foreach_mul(covariance.unbind(), [count / max(count - 1, 1) for count in counts])
        running = [each[domain] for each in (layer.running_mean, layer.running_covariance) for domain in rows]
        torch._foreach_lerp_(running, [*mean, *unbiased], layer.momentum)

        ctx.layer, ctx.parts, ctx.counts = layer, parts, counts
        ctx.save_for_backward(centred, whitening, colouring, matrix)
        kernels, shift = as_kernels(matrix, x.dtype), shift.to(x.dtype)
        y = [transform(centred[part], own, shift) for part, own in zip(parts, kernels, strict=True)]
        return torch.cat(y) if len(y) > 1 else y[0]

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, dy: Tensor) -> tuple[Tensor | None, ...]:
        (centred, whitening, colouring, matrix), layer, parts = ctx.saved_tensors, ctx.layer, ctx.parts
        d_shift = channel_sums(dy, parts)
        d_colouring = block_products(dy, centred, parts, layer.group_size) @ whitening.mT
        d_scale = (d_colouring * layer.colouring).sum((0, 3)).flatten()

        # Through W = chol(Σ)⁻¹: dΣ = −½ Wᵀ S W, where S mirrors the lower triangle of dW Wᵀ.
        lower = (colouring.mT @ d_colouring).tril()
        pull = _shrink(whitening.mT @ (lower + lower.tril(-1).mT) @ whitening, layer.shrinkage, 0.0)

        # dx = Aᵀ dy − (Aᵀ sum(dy) − 2 dΣ (x − μ)) / count
        offset = times_vector(matrix.mT, d_shift)
        torch._foreach_div_([*pull, *offset], 2 * ctx.counts)
        direct, indirect = as_kernels(torch.stack([matrix.mT, pull]), dy.dtype)
        dx, offset = torch.empty_like(centred), offset.to(dy.dtype)
        for number, part in enumerate(parts):
            through_statistics = transform(centred[part], indirect[number], offset[number])
            torch.sub(transform(dy[part], direct[number]), through_statistics, out=dx[part])
        return dx, d_scale, d_shift.sum(0), None, None


def _shrink(matrices: Tensor, shrinkage: float, eps: float) -> Tensor:
    """Shrinking the correlations, not the variances, works at any scale and leaves g = 1 exact."""
    shrunk = matrices * (1 - shrinkage)
    torch.add(_diagonal(matrices), eps, out=_diagonal(shrunk))
    return shrunk


def _diagonal(matrices: Tensor) -> Tensor:
    return matrices.diagonal(dim1=-2, dim2=-1)


class StandardiseDomains(torch.autograd.Function):
    """Groups of one: BatchNorm on PyTorch's own kernels, each domain straight into its rows of the output."""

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
