"""The paper's networks for tiny images, with BatchNorm where `convert` puts the domain layers."""

import math
from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor, nn

from adapt.images import Size, sides


class GlobalAverage(nn.Module):
    """Global average pooling whose gradient is channels-last, which spares every earlier layer a copy."""

    def forward(self, x: Tensor) -> Tensor:
        return x.permute(0, 2, 3, 1).mean((1, 2))[:, :, None, None]


def _convolution(inputs: int, outputs: int, kernel: int, padding: int, *pool: nn.Module) -> list[nn.Module]:
    convolution = nn.Conv2d(inputs, outputs, kernel, padding=padding, bias=False)
    # Max pooling commutes with ReLU, and going first leaves ReLU a quarter of the pixels.
    return [convolution, nn.BatchNorm2d(outputs), *pool, nn.ReLU(inplace=True)]


def dense(inputs: int, outputs: int) -> list[nn.Module]:
    return [nn.Linear(inputs, outputs, bias=False), nn.BatchNorm1d(outputs), nn.ReLU()]


def digits(channels: int, size: Size) -> nn.Module:
    return nn.Sequential(
        *_convolution(channels, 32, 5, 2, nn.MaxPool2d(2)),
        *_convolution(32, 48, 5, 2, nn.MaxPool2d(2)),
        nn.Flatten(),
        *dense(48 * math.prod(side // 4 for side in sides(size)), 100),
        *dense(100, 100),
    )


def svhn(channels: int, size: Size) -> nn.Module:
    return nn.Sequential(
        *_convolution(channels, 64, 5, 2, nn.MaxPool2d(3, 2, padding=1)),
        *_convolution(64, 64, 5, 2, nn.MaxPool2d(3, 2, padding=1)),
        *_convolution(64, 128, 5, 2),
        nn.Flatten(),
        *dense(128 * math.prod((side + 3) // 4 for side in sides(size)), 3072),
        *dense(3072, 2048),
    )


def cifar_stl(channels: int, size: Size) -> nn.Module:
    def stage(inputs: int, width: int) -> list[nn.Module]:
        return [
            *_convolution(inputs, width, 3, 1),
            *_convolution(width, width, 3, 1),
            *_convolution(width, width, 3, 1, nn.MaxPool2d(2)),
            nn.Dropout(0.5),
        ]

    return nn.Sequential(
        *stage(channels, 128),
        *stage(128, 256),
        *_convolution(256, 512, 3, 0),
        *_convolution(512, 256, 1, 0),
        *_convolution(256, 128, 1, 0),
        GlobalAverage(),
        nn.Flatten(),
    )


class Architecture(NamedTuple):
    build: Callable[[int, Size], nn.Module]
    image_size: int


SMALL_NETWORKS = {
    "digits": Architecture(digits, 28),
    "svhn": Architecture(svhn, 32),
    "cifar-stl": Architecture(cifar_stl, 32),
}
