"""The frozen recipe's backbone: what it will cost, and what replaces it where it cannot be had."""

import time

import torch
from torch import nn
from torch.utils.flop_counter import FlopCounterMode

from adapt.callback import note, say
from adapt.config import Settings
from adapt.data.invariances import IMAGES
from adapt.errors import InputError
from adapt.nn.backbones import Backbone, load_backbone
from adapt.nn.classifier import Classifier
from adapt.nn.convert import batch_norms
from adapt.nn.networks import AdaptedTransformer
from adapt.recipes import DEFAULT_BACKBONE, QUICK_BACKBONE, QUICK_IMAGE_SIZE, RECIPES

DOWNLOAD_MEGABYTES = 900  # with the second backbone
OPERATIONS_PER_IMAGE = 40e9  # likewise
SHARE_OF_PEAK = 0.7
PASSES_PER_STEP = 2.3  # forward ones that cost as much as a step of the adapters
QUICK_WAY = f"--image-size {QUICK_IMAGE_SIZE} takes {QUICK_BACKBONE}, in a quarter of the time"


def load_default(given: Settings) -> tuple[str, Backbone, nn.Module]:
    """An image size or weights without a backbone are for the quick one, as they always were."""
    if not given.image_size and not given.weights:
        say(f"Default   {DEFAULT_BACKBONE}: {DOWNLOAD_MEGABYTES} MB to download, once. {QUICK_WAY}")
        try:
            return DEFAULT_BACKBONE, *load_backbone(DEFAULT_BACKBONE, None)
        except InputError as error:
            note(f"The run takes {QUICK_BACKBONE}, since it {error}.")
    return QUICK_BACKBONE, *load_backbone(QUICK_BACKBONE, given.image_size, weights=given.weights)


def minutes_with_adapters(model: Classifier, images: int) -> float | None:
    """What --no-freeze would add on this CPU, to a run whose frozen backbone has no BatchNorm."""
    if not len(model.encoder) or model.has_adapters or batch_norms(model.encoder):
        return None
    with torch.no_grad(), FlopCounterMode(display=False) as counter:
        model.encoder(torch.zeros(1, 3, *model.config.spec.shape[:2]))
    recipe = RECIPES["adapters"]
    in_a_step = (
        (recipe["batch_size"] + 2 * recipe["target_batch_size"]) * recipe["kept_patches"] * PASSES_PER_STEP
    )
    passes = AdaptedTransformer.cpu_steps[0] * in_a_step + images + 2 * min(IMAGES, images)
    return passes * counter.get_total_flops() / operations_per_second(torch.device("cpu")) / 60


def operations_per_second(device: torch.device) -> float:
    side = 512 if device.type == "cpu" else 4096
    matrix, seconds = torch.ones(side, side, device=device), []
    for _ in range(3):
        began = time.perf_counter()
        (matrix @ matrix)[0, 0].item()
        seconds.append(time.perf_counter() - began)
    return SHARE_OF_PEAK * 2 * side**3 / min(seconds)
