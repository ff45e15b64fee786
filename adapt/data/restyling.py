"""Give source images the look of the target, by mixing Fourier amplitudes (Xu et al., CVPR 2021).

The amplitudes hold colour, brightness, sharpness and grain. The phases hold the shapes, and so the class.
"""

import torch
from torch import Tensor

CHANCE = 0.8


def restyled(images: Tensor, styles: Tensor) -> Tensor:
    """Each of `images` [N, C, H, W], from 0 to 1, goes a random part of the way to one of `styles`."""
    count, device = len(images), images.device
    own, others = torch.fft.rfft2(images), torch.fft.rfft2(styles).abs()
    others = others[torch.randint(len(styles), (count,), device=device)]
    share, luck = torch.rand(2, count, 1, 1, 1, device=device)
    amplitudes = own.abs().lerp(others, share * (luck < CHANCE))
    return torch.fft.irfft2(torch.polar(amplitudes, own.angle()), images.shape[2:]).clamp_(0, 1)
