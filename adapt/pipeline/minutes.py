"""What a machine can do in a given time: which backbone, how many images, and whether it trains.

The costs here are rough, and only choose. The training loop then goes by the clock.
"""

import math
import time
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.flop_counter import FlopCounterMode

from adapt.config import Settings
from adapt.config.recipes import DEFAULT_BACKBONE, QUICK_BACKBONE, QUICK_IMAGE_SIZE, RECIPES
from adapt.data.augmentation import IMAGES_PROBED
from adapt.images import Size, sides
from adapt.nn.cpu import cpu_kernels, has_int8_kernels
from adapt.pipeline.folders import Folders

DEFAULT_OPERATIONS, QUICK_OPERATIONS = 35e9, 3.6e9  # of a forward pass of one image
SHARE_OF_PEAK = 0.65  # that a network reaches, of one large product's speed
FAST_FEATURES = 0.55  # their time, over that of exact ones
TRAINING_PASS = 1.5  # its time, over that of a forward pass of the same patches
LEAST_SECONDS = 5e-4  # for an image, however quick the card
SECONDS_BESIDE = 25  # to start, to fit the heads and to write the run

EMBEDDING_SHARE = 0.15  # of the time, for one pass over a sample of large folders
LEAST_SAMPLE, LEAST_OF_A_CLASS = 1000, 20
OFFERED_STEPS = 400


class Option(NamedTuple):
    settings: dict[str, Any]
    operations: float
    least_steps: int = 0  # of the adapters, to be worth choosing. 0 is for a frozen backbone
    voter_operations: float = 0  # of a second backbone


_DEFAULT = {"backbone": DEFAULT_BACKBONE}
_QUICK = {"backbone": QUICK_BACKBONE, "image_size": QUICK_IMAGE_SIZE, "fast_features": True}
# The best comes first.
OPTIONS = (
    Option(_DEFAULT, DEFAULT_OPERATIONS, 150, QUICK_OPERATIONS),
    Option(_QUICK | {"second_backbone": DEFAULT_BACKBONE}, QUICK_OPERATIONS, 200, DEFAULT_OPERATIONS),
    Option(_QUICK, QUICK_OPERATIONS, 30),
    Option(_DEFAULT, DEFAULT_OPERATIONS, 0, QUICK_OPERATIONS),
    Option(_QUICK, QUICK_OPERATIONS),
)


class Machine(NamedTuple):
    speed: float  # operations a second, in a network's exact forward pass
    fast_share: float  # the time of fast features, over that of exact ones

    @classmethod
    @torch.no_grad()
    def timed(cls, device: torch.device) -> "Machine":
        side, seconds = 768 if device.type == "cpu" else 4096, []
        matrix = torch.ones(side, side, device=device)
        with cpu_kernels([matrix]):
            for _ in range(8):
                began = time.perf_counter()
                F.linear(matrix, matrix)[0, 0].item()
                seconds.append(time.perf_counter() - began)
        is_faster = device.type == "cuda" or (device.type == "cpu" and has_int8_kernels())
        return cls(SHARE_OF_PEAK * 2 * side**3 / min(seconds), FAST_FEATURES if is_faster else 1)

    def seconds(self, operations: float, fast: bool = False) -> float:
        """For one image."""
        return max(operations / self.speed * (self.fast_share if fast else 1), LEAST_SECONDS)

    def cost(self, option: Option, given: Settings, folders: Folders, size: int, steps: int) -> float:
        """The seconds of a whole run, on a sample of `size` images of each folder."""
        images = sum(min(each, size or each) for each in folders.sizes)
        one = self.seconds(option.operations, _is_fast(option, given))
        scored = self.seconds(option.operations) * len(
            folders.evaluation.by_path if folders.evaluation else ()
        )
        frozen = SECONDS_BESIDE + images * (one + self.seconds(option.voter_operations, True)) + scored
        if not steps:
            return frozen
        recipe, rounds = RECIPES["adapters"], 1 + bool(given.labels)
        learnt = (recipe["batch_size"] + recipe["target_batch_size"]) * recipe["kept_patches"] * TRAINING_PASS
        training = (
            steps
            * (learnt + 2 * recipe["target_batch_size"] * FAST_FEATURES)
            * self.seconds(option.operations)
        )
        return frozen + (rounds * images + 2 * min(IMAGES_PROBED, images)) * one + scored + training


@torch.no_grad()
def operations_of(backbone: nn.Module, size: Size, channels: int = 3) -> float:
    with FlopCounterMode(display=False) as counter:
        backbone(torch.zeros(1, channels, *sides(size), device=next(backbone.parameters()).device))
    return counter.get_total_flops()


def options_for(operations: float) -> tuple[Option, ...]:
    """Of a backbone that the user has named."""
    return Option({}, operations, OPTIONS[2].least_steps), Option({}, operations)


def best_in_time(
    options: tuple[Option, ...], given: Settings, freeze: bool | None, folders: Folders, device: torch.device
) -> dict[str, Any]:
    """The settings of the first option that fits `given.minutes`. The last takes as few images as it must."""
    machine, seconds = Machine.timed(device), 60 * (given.minutes or 0)
    allowed = [each for each in options if freeze in (None, not each.least_steps)]
    for option in allowed:
        size = _sample_size(machine, option, given, folders, seconds * EMBEDDING_SHARE, LEAST_SAMPLE)
        if machine.cost(option, given, folders, size, option.least_steps) <= seconds:
            break
    else:
        share = EMBEDDING_SHARE if option.least_steps else 1
        size = _sample_size(machine, option, given, folders, share * (seconds - SECONDS_BESIDE), 0)
    sample = {"most_images": size} if 0 < size < max(folders.sizes) else {}
    return option.settings | sample | {"freeze": not option.least_steps}


def minutes_with_adapters(operations: float, given: Settings, folders: Folders, device: torch.device) -> int:
    """For a whole run that trains this backbone well, on an empty cache."""
    cost = Machine.timed(device).cost(Option({}, operations), given, folders, 0, OFFERED_STEPS)
    return math.ceil(cost / 60)


def _sample_size(
    machine: Machine, option: Option, given: Settings, folders: Folders, seconds: float, least: int
) -> int:
    if given.most_images is not None:
        return given.most_images
    affordable = seconds / machine.seconds(option.operations, _is_fast(option, given)) / len(folders.sizes)
    return max(int(affordable), least, LEAST_OF_A_CLASS * len(folders.classes))


def _is_fast(option: Option, given: Settings) -> bool:
    return given.fast_features or bool(option.settings)
