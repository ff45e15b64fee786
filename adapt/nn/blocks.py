"""The passes over a batch of activations [N, C, H, W] that whitening needs, in the batch's own layout.

A block-diagonal matrix is held as its blocks, [groups, g, g]. Matrix units are idle on blocks as small as
4 x 4, so neighbouring blocks are packed into wider tiles whose extra entries are zero or ignored.
`parts` are the rows of the batch that belong to each domain.
"""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

WIDEST_PRODUCT_TILE, WIDEST_KERNEL_TILE = 16, 48  # the fastest with AVX-512
# With AVX2 alone, convolutions are fastest on tiles of one vector.
WIDEST_CPU_KERNEL_TILE = 8 if torch.backends.cpu.get_cpu_capability() == "AVX2" else WIDEST_KERNEL_TILE


def channel_sums(batch: Tensor, parts: Sequence[slice]) -> Tensor:
    """[N, C, H, W] -> [parts, C], in at least float32."""
    per_image = _widened(batch.sum((2, 3)))
    return torch.stack([per_image[part].sum(0) for part in parts])


def block_products(left: Tensor, right: Tensor, parts: Sequence[slice], group_size: int) -> Tensor:
    """The blocks [parts, groups, g, g] of the sum over pixels of left rightᵀ, in at least float32."""
    products = torch.stack([_block_products(left[part], right[part], group_size) for part in parts])
    return products.view(len(parts), -1, group_size, group_size)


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
    return (blocks * vector.view(*blocks.shape[:-2], 1, -1)).sum(-1).flatten(-2)


def _block_products(left: Tensor, right: Tensor, group_size: int) -> Tensor:
    channels = left.shape[1]
    width = _tile_width(channels, group_size, WIDEST_PRODUCT_TILE)
    if left.element_size() < 4:
        # 16-bit products are slow on strided tiles. Rounding per image, then adding, keeps them accurate.
        tiles = left.flatten(2) @ right.flatten(2).mT
    elif left.stride(1) == 1:
        left, right = (x.transpose(0, 1).reshape(channels // width, width, -1) for x in (left, right))
        return _diagonal_blocks(left @ right.mT, group_size)
    else:
        left, right = (x.reshape(len(x), channels // width, width, -1) for x in (left, right))
        tiles = left @ right.mT
    return _diagonal_blocks(tiles, group_size).sum(0, dtype=torch.promote_types(tiles.dtype, torch.float32))


def _tile_width(channels: int, group_size: int, widest: int) -> int:
    widths = range(group_size, max(group_size, widest) + 1, group_size)
    return max(width for width in widths if channels % width == 0)


def _diagonal_blocks(tiles: Tensor, size: int) -> Tensor:
    """A view [..., width, width] -> [..., width / size, size, size]."""
    grid = tiles.unflatten(-1, (-1, size)).unflatten(-3, (-1, size))
    return grid.diagonal(dim1=-4, dim2=-2).movedim(-1, -3)


def _widened(values: Tensor) -> Tensor:
    return values.to(torch.promote_types(values.dtype, torch.float32))
