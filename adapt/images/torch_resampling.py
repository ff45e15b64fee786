"""PyTorch's antialiased resize of 8-bit pictures, which transformers uses, to the last bit and with no torch.

It is Pillow's but for its weights, which have 16 bits. A few pixels then differ by one level, and that moves
a probability by up to a hundredth.
"""

import numpy as np

MOST_FRACTION_BITS = 22


def resample_as_torch(
    pixels: np.ndarray, scaled: tuple[int, int], seen: tuple[int, int, int, int], filter: str
) -> np.ndarray:
    """Of uint8 [H, W, ...] at the width and height `scaled`, the part `seen` (left, top, right, bottom)."""
    for length, wanted in zip(scaled, (range(*seen[0::2]), range(*seen[1::2])), strict=True):
        pixels = _resample_rows(pixels.swapaxes(0, 1), length, wanted, filter)
    return pixels


def _resample_rows(pixels: np.ndarray, length: int, wanted: range, filter: str) -> np.ndarray:
    starts, weights = _weights(len(pixels), length, np.array(wanted), filter)
    # The largest weight sets the precision, and it may lie at an edge that is cropped away.
    largest = max(weights.max(), _weights(len(pixels), length, np.array([0, length - 1]), filter)[1].max())
    bits = MOST_FRACTION_BITS
    while int(largest * 2**bits + 0.5) >= 2**15:
        bits -= 1
    weights = np.trunc(weights * 2**bits + np.copysign(0.5, weights))
    rows = np.ascontiguousarray(pixels).reshape(len(pixels), -1)
    sums = [
        own[: len(rows) - start] @ rows[start : start + len(own)]
        for start, own in zip(starts, weights, strict=True)
    ]
    levels = np.floor(np.array(sums) / 2**bits + 0.5).clip(0, 255)
    return levels.astype(np.uint8).reshape(len(wanted), *pixels.shape[1:])


def _weights(old: int, new: int, wanted: np.ndarray, filter: str) -> tuple[np.ndarray, np.ndarray]:
    """For each wanted row, the first old row that it reads, and the weights of that and the next ones."""
    scale = old / new
    stretch = max(scale, 1.0)
    reach, centres = stretch * (2 if filter == "bicubic" else 1), (wanted[:, None] + 0.5) * scale
    starts = (centres - reach + 0.5).astype(int).clip(min=0)
    taps = starts + np.arange(2 * int(np.ceil(reach)) + 1)
    x = np.abs((taps - centres + 0.5) / stretch)
    cubic = np.where(x < 1, (1.5 * x - 2.5) * x * x + 1, ((-0.5 * x + 2.5) * x - 4) * x + 2) * (x < 2)
    weights = (cubic if filter == "bicubic" else (1 - x).clip(min=0)) * (taps < old)
    return starts[:, 0], weights / weights.sum(1, keepdims=True)
