"""A wide convolution on a small map, as a product of spectra, which a CPU trains in half the time.

The Fourier transforms are matrix products, one side at a time, since those beat an FFT on so few pixels.
Complex numbers are pairs of reals along an axis of their own.
"""

import math
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor, nn

WIDEST_MAP = 16  # the transforms' cost for each pixel grows with the side


class SpectralConv2d(nn.Conv2d):
    """An `nn.Conv2d` with no bias that keeps the size of its input. It differs from that only in rounding."""

    def __init__(self, inputs: int, outputs: int, kernel: int) -> None:
        super().__init__(inputs, outputs, kernel, padding=kernel // 2, bias=False)

    def forward(self, x: Tensor) -> Tensor:
        is_worth_it = (
            self.training and self.bias is None and x.is_cpu and not torch.is_autocast_enabled("cpu")
        )
        if is_worth_it and x.shape[2] == x.shape[3] <= WIDEST_MAP:
            return convolve(x, self.weight)
        return super().forward(x)


def convolve(x: Tensor, weight: Tensor) -> Tensor:
    count, channels, side, _ = x.shape
    outputs, _, kernel, _ = weight.shape
    to = _transforms(side, kernel, x.dtype)

    spectra = _each(to.columns, x.permute(0, 2, 3, 1).reshape(count, side, -1))
    spectra = _each(to.rows, spectra.view(-1, 2 * side, channels)).view(count, -1, 2 * channels)
    gains = to.gains @ weight.permute(2, 3, 1, 0).reshape(kernel**2, -1)
    gains = gains.view(-1, 2, 2, channels, outputs).transpose(2, 3).reshape(-1, 2 * channels, 2 * outputs)
    spectra = (spectra.transpose(0, 1) @ gains).transpose(0, 1)
    y = _each(to.rows_back, spectra.reshape(-1, len(to.rows), outputs))
    y = _each(to.columns_back, y.view(count, -1, side * outputs))
    return y.view(count, side, side, outputs).permute(0, 3, 1, 2)


class _Transforms(NamedTuple):
    columns: Tensor  # real pixels to the lower half of their frequencies, which the upper half mirrors
    rows: Tensor
    gains: Tensor  # a kernel to the 2 x 2 matrix by which it multiplies each frequency
    rows_back: Tensor
    columns_back: Tensor


@cache
@torch.inference_mode(False)
def _transforms(side: int, kernel: int, dtype: torch.dtype) -> _Transforms:
    period = side + kernel // 2  # what wraps around then meets only zeros
    frequencies = torch.arange(period, dtype=torch.float64) * 2 * math.pi / period
    lower, pixels, taps = (
        frequencies[: period // 2 + 1],
        torch.arange(side),
        torch.arange(kernel) - kernel // 2,
    )

    columns = _rotations(-lower.outer(pixels))[..., 0, :].transpose(1, 2).reshape(-1, side)
    rows = _rotations(-frequencies.outer(pixels)).permute(0, 3, 2, 1).reshape(2 * period, 2 * side)
    gains = _rotations(lower.outer(taps)[:, None, :, None] + frequencies.outer(taps)[:, None])
    mirrored = 1 + (2 * torch.arange(len(lower)) % period > 0).repeat_interleave(2)
    gains = gains.permute(0, 1, 4, 5, 2, 3).reshape(-1, kernel**2)
    matrices = columns, rows, gains, rows.T / period, columns.T * mirrored / period
    return _Transforms(*(each.to(dtype).contiguous() for each in matrices))


def _rotations(angles: Tensor) -> Tensor:
    """[..., 2, 2]: a row (real, imaginary) times one of these is multiplied by exp(i angle)."""
    cos, sin = angles.cos(), angles.sin()
    return torch.stack([cos, sin, -sin, cos], -1).unflatten(-1, (2, 2))


def _each(matrix: Tensor, batch: Tensor) -> Tensor:
    """`matrix @ batch` would copy the batch into another order."""
    return torch.bmm(matrix.expand(len(batch), -1, -1), batch)
