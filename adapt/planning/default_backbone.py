"""The frozen recipe's backbone: what it will cost, and what replaces it where it cannot be had."""

import time

import torch
from torch import nn

from adapt.callback import duration, note, say
from adapt.config import Settings
from adapt.errors import InputError
from adapt.nn.backbones import Backbone, load_backbone
from adapt.recipes import DEFAULT_BACKBONE, QUICK_BACKBONE, QUICK_IMAGE_SIZE

DOWNLOAD_MEGABYTES = 900  # with the second backbone
OPERATIONS_PER_IMAGE = 40e9  # likewise
SHARE_OF_PEAK = 0.7
QUICK_WAY = f"--image-size {QUICK_IMAGE_SIZE} takes {QUICK_BACKBONE}, in a tenth of the time"


def load_default(given: Settings, images: int, device: torch.device) -> tuple[str, Backbone, nn.Module]:
    """An image size or weights without a backbone are for the quick one, as they always were."""
    if not given.image_size and not given.weights:
        seconds = images * OPERATIONS_PER_IMAGE / operations_per_second(device)
        say(
            f"Default   {DEFAULT_BACKBONE}: {DOWNLOAD_MEGABYTES} MB to download and roughly "
            f"{duration(seconds)} for the features, both only once. {QUICK_WAY}"
        )
        try:
            return DEFAULT_BACKBONE, *load_backbone(DEFAULT_BACKBONE, None)
        except InputError as error:
            note(f"The run takes {QUICK_BACKBONE}, since it {error}.")
    return QUICK_BACKBONE, *load_backbone(QUICK_BACKBONE, given.image_size, weights=given.weights)


def operations_per_second(device: torch.device) -> float:
    side = 512 if device.type == "cpu" else 4096
    matrix, seconds = torch.ones(side, side, device=device), []
    for _ in range(3):
        began = time.perf_counter()
        (matrix @ matrix)[0, 0].item()
        seconds.append(time.perf_counter() - began)
    return SHARE_OF_PEAK * 2 * side**3 / min(seconds)
