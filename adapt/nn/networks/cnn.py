"""A pretrained CNN, fine-tuned with whitening in place of its BatchNorms."""

import copy
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from adapt.nn.classifier import Classifier
from adapt.nn.convert import anchor, colour_like

CLOSE_UP = 0.7  # of the side


class FineTunedCnn(Classifier):
    recipe = "cnn"
    sample_size = 512
    cpu_steps, gpu_steps = (300, 600), (1500, 10_000)
    advice = "Train for more --steps, raise --image-size, or try --backbone facebook/dinov2-small."
    unused_settings = ("weigh_explanations", "fast_features")
    hides_domain_gap = True

    def initialise(self, images: Tensor, anchored: bool) -> None:
        if anchored:
            anchor(self.network.body[:-1], images)  # the neck is new, and has nothing to keep
        colour_like(self.network, images)

    def for_neighbours(self, features: Tensor) -> Tensor:
        return power_normalised(features)

    def pretrained_features(self) -> Callable[[Tensor], Tensor]:
        return partial(_with_close_up, copy.deepcopy(self.network.body[:-1]).eval())


def power_normalised(features: Tensor) -> Tensor:
    """Signed square roots at unit length (Perronnin et al., ECCV 2010).

    Without this, a few large activations would decide a CNN's neighbours.
    """
    return F.normalize(features.sign() * features.abs().sqrt())


@torch.no_grad()
def _with_close_up(body: nn.Module, images: Tensor) -> Tensor:
    """The features of the last two stages, over the image and a close-up of its middle."""
    size = images.shape[2:]
    rows, columns = (slice(margin := round(side * (1 - CLOSE_UP) / 2), side - margin) for side in size)
    close_up = F.interpolate(images[..., rows, columns], size, mode="bilinear")
    stages = zip(_last_stages(body, images), _last_stages(body, close_up), strict=True)
    return torch.cat([power_normalised((whole + close).float()) for whole, close in stages], 1)


def _last_stages(body: nn.Module, images: Tensor) -> list[Tensor]:
    """The pooled features, and the pooled map that the last stage starts from: the second smallest."""
    with _keeping_maps(body) as maps:
        features = body(images)
    return [features, *(maps[side].mean((2, 3)) for side in sorted(maps)[1:2])]


@contextmanager
def _keeping_maps(network: nn.Module) -> Iterator[dict[int, Tensor]]:
    """By its longer side, the last map of each size that a convolution has read.

    Backbones name their stages differently, so those are found by their sizes.
    """
    maps: dict[int, Tensor] = {}

    def keep(_: nn.Module, inputs: tuple[Tensor, ...]) -> None:
        if (side := max(inputs[0].shape[2:])) > 1:  # a side of 1 is a gate's input, already pooled
            maps[side] = inputs[0]

    with ExitStack() as hooks:
        for module in network.modules():
            if isinstance(module, nn.Conv2d):
                hooks.enter_context(module.register_forward_pre_hook(keep))
        yield maps
