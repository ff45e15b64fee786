"""The networks that --backbone auto tries, the settings that they share, and what trying them will take."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch

from adapt.config import Settings, settings_that_are
from adapt.distributed import process_count
from adapt.errors import InputError
from adapt.nn.classifier import Classifier
from adapt.nn.engines import Engine, engine_for
from adapt.nn.networks import FineTunedCnn, FrozenBackbone, SmallNetwork
from adapt.planning.default_backbone import OPERATIONS_PER_IMAGE, operations_per_second
from adapt.recipes import METHODS, QUICK_BACKBONE, QUICK_IMAGE_SIZE, RECIPES
from adapt.training.state import budget

AUTO = "auto"
OF_ONE_NETWORK = ("recipe", "image_size", "freeze", "weights", "teacher")
TRIAL_SHARE = 0.2  # of a student's steps
PASSES_PER_STEP = 9  # three batches, each forward once and backward twice
FAST_SHARE = 0.5  # of the time that exact features take


@dataclass(frozen=True)
class Candidate:
    name: str
    kind: type[Classifier]
    settings: dict[str, Any]
    operations: float = 0.0  # of a trained network, on one image
    devices: tuple[str, ...] = ("cpu", "cuda", "mps")

    @property
    def is_student(self) -> bool:
        """Whether it trains, with the best frozen network as its teacher."""
        return self.operations > 0

    def steps(self, given: Settings, device: torch.device, sizes: list[int]) -> int:
        return budget(given.over(RECIPES[self.kind.recipe]), self.kind, device, sizes)


CANDIDATES = [
    Candidate("default", FrozenBackbone, {"freeze": True}),
    Candidate("quick", FrozenBackbone, {"backbone": QUICK_BACKBONE, "image_size": QUICK_IMAGE_SIZE}),
    Candidate("small", SmallNetwork, {"backbone": RECIPES["small"]["backbone"]}, operations=20e6),
    Candidate(
        "cnn", FineTunedCnn, {"backbone": RECIPES["cnn"]["backbone"]}, operations=3.6e9, devices=("cuda",)
    ),
]


def candidates_for(device: torch.device) -> list[Candidate]:
    return [each for each in CANDIDATES if device.type in each.devices]


def obstacles(given: Settings) -> Iterator[str]:
    """What was asked for that not all the candidates can do."""
    shared = {*settings_that_are("flags"), *settings_that_are("free")} - set(OF_ONE_NETWORK)
    for name in given.model_dump(exclude_unset=True, exclude_none=True):
        if name not in shared:
            yield f"the setting '{name}' does not apply to --backbone auto, where each network has its own"
    if METHODS[given.method].loss != "mec":
        yield f"--backbone auto teaches by the consensus loss, which the method '{given.method}' lacks"


def refuse_obstacles(given: Settings) -> None:
    for obstacle in obstacles(given):
        raise InputError(f"{obstacle}; leave it out, or name a backbone")


def expected_seconds(
    given: Settings, device: torch.device, sizes: list[int], evaluated: int
) -> tuple[float, float]:
    """For the frozen backbones' features, and for the students if none is dropped."""
    images = sum(sizes) * (1 + given.mirror) + evaluated
    training = sum(
        each.steps(given, device, sizes) * given.over(RECIPES[each.kind.recipe]).batch_size * each.operations
        for each in candidates_for(device)
    )
    speed = operations_per_second(device)
    is_exact = engine_for(device, given.over({"fast_features": True}).fast_features) is Engine
    features = images * OPERATIONS_PER_IMAGE * (1 if is_exact else FAST_SHARE) / process_count()
    return features / speed, training * PASSES_PER_STEP * (1 + TRIAL_SHARE) / speed
