"""One class for each kind of network. All that differs between the kinds is in these classes."""

import copy
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import ClassVar, Self

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from adapt.config import Settings
from adapt.errors import InputError
from adapt.images import sides
from adapt.nn.adapters import Adapted
from adapt.nn.classifier import Classifier, Layers, ModelConfig
from adapt.nn.convert import anchor, batch_norms, colour_like
from adapt.nn.small import SMALL_NETWORKS
from adapt.nn.whitening import DomainWhitening

CLOSE_UP = 0.7  # of the side


class SmallNetwork(Classifier):
    """One of the paper's small networks, trained from scratch."""

    recipe = "small"
    sample_size = 4096
    cpu_steps, gpu_steps = (800, 3000), (4000, 20_000)
    advice = "Train for more --steps, or try a pretrained backbone such as facebook/dinov2-small."
    prototypes = 64
    unused_settings = ("anchor", "pretrained_features", "weigh_explanations", "fast_features")

    def _usual_whitened_layers(self, backbone: nn.Module) -> int:
        return sum(isinstance(module, nn.BatchNorm2d) for module in backbone.modules())


class FineTunedCnn(Classifier):
    """A pretrained CNN, fine-tuned with whitening in place of its BatchNorms."""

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
    maps: dict[int, Tensor] = {}  # by their longer side, since backbones name their stages differently

    def keep(_: nn.Module, inputs: tuple[Tensor, ...]) -> None:
        if (side := max(inputs[0].shape[2:])) > 1:  # a side of 1 is a gate's input, already pooled
            maps[side] = inputs[0]

    with ExitStack() as hooks:
        for module in body.modules():
            if isinstance(module, nn.Conv2d):
                hooks.enter_context(module.register_forward_pre_hook(keep))
        features = body(images)
    return [features, *(maps[side].mean((2, 3)) for side in sorted(maps)[1:2])]


class FrozenBackbone(Classifier):
    """A head on a frozen backbone, whose features are computed once."""

    recipe = "frozen"
    remark = ", frozen"
    sample_size, usual_images = 4096, 20_000
    cpu_steps = gpu_steps = (300, 3000)
    advice = "Train the backbone too, with --minutes or on a GPU, or add a source nearer to the target."
    unused_settings: ClassVar[tuple[str, ...]] = (
        "anchor",
        "pretrained_features",
        "fixed_share",
        "learning_rate",
        "teacher",
    )
    augmentations: ClassVar[tuple[str, ...]] = ("none", "features")
    caches_features = True
    folds = 4

    def _divide(self, layers: Layers, width: int) -> tuple[Layers, Layers, list[nn.Module]]:
        return layers, Layers(), [nn.BatchNorm1d(width)]

    def initialise(self, images: Tensor, anchored: bool) -> None:
        """An imported head reads the features as they are, and not standardised."""
        if anchored:
            anchor(self.network.body, images)
            colour_like(self.network, images)

    @classmethod
    def succeeding(cls, earlier: Classifier, config: ModelConfig) -> Self:
        """With a new head, which costs little and owes nothing to old mistakes."""
        return cls(config, earlier.encoder.get_submodule("backbone"))

    def leading_whitening(self) -> DomainWhitening:
        return self.network.body.get_submodule("neck.0")  # type: ignore[return-value]

    def prepare_source_free(self) -> None:
        """The head is all that there is to train."""


class AdaptedTransformer(FrozenBackbone):
    """A transformer that learns through low-rank adapters. Before and after, it is a frozen backbone."""

    recipe = "adapters"
    remark = ", with adapters"
    cpu_steps, gpu_steps = (400, 400), (500, 10_000)
    advice = "Train for more --minutes or --steps, or add a source nearer to the target."
    unused_settings = ("anchor", "pretrained_features", "teacher")
    has_adapters = True
    augmentations = Classifier.augmentations

    def with_adapters(self, settings: Settings) -> "Adapting":
        size, backbone = self.config.backbone.image_size, self.encoder.get_submodule("backbone")
        adapted = Adapted(backbone, size, settings.adapter_rank, settings.kept_patches, settings.fixed_share)
        model = Adapting(self.config, adapted.cpu()).to(self.device)
        model.network.load_state_dict(self.network.state_dict(), strict=False)
        if self.device.type == "cuda":  # a CPU swaps, or its process is killed
            source, target = settings.batch_size, settings.target_batch_size or settings.batch_size
            count = source * len(self.config.sources) + 2 * target * len(self.config.targets)
            with torch.autocast("cuda", torch.bfloat16, enabled=settings.precision == "bf16"):
                adapted.fit_to_memory(torch.zeros(count, 3, *sides(size), device=self.device))
        return model


class Adapting(Classifier):
    """While the adapters train, the backbone is part of the network, and takes pixels."""

    sample_size = 1024

    def merged(self) -> AdaptedTransformer:
        """With the adapters added into the backbone's weights. Its head is new, if there is a source."""
        adapted = self.network.body.get_submodule("backbone")
        assert isinstance(adapted, Adapted)
        model = AdaptedTransformer(self.config, adapted.merged().cpu()).to(self.device)
        if not next(self.network.head.parameters()).requires_grad:
            model.network.load_state_dict(self.network.state_dict(), strict=False)
        return model

    def _divide(self, layers: Layers, width: int) -> tuple[Layers, Layers, list[nn.Module]]:
        return Layers(), layers, [nn.BatchNorm1d(width)]


class BlackBox(FrozenBackbone):
    """A model that came as an ONNX file. Its features are its log-probabilities, and it cannot train."""

    is_black_box = True


class Student(FrozenBackbone):
    """It learns from a black box's answers. Once it is saved, it is a frozen backbone like any other."""

    def initialise(self, images: Tensor, anchored: bool) -> None:
        """Its head is new, and has nothing to keep. The target's statistics stand in for the source's."""
        colour_like(self.network, images)


def choose_kind(
    name: str, backbone: nn.Module, freeze: bool | None, on_a_gpu: bool = False
) -> type[Classifier]:
    """`freeze` is None where the user has left it open."""
    if name in SMALL_NETWORKS:
        if freeze:
            raise InputError(
                f"the '{name}' network has no pretrained weights to freeze; name another --backbone"
            )
        return SmallNetwork
    if batch_norms(backbone):
        return FrozenBackbone if freeze else FineTunedCnn
    trains = on_a_gpu if freeze is None else not freeze
    return AdaptedTransformer if trains else FrozenBackbone


def kind_of(config: ModelConfig) -> type[Classifier]:
    if config.backbone.library == "onnx":
        return BlackBox
    trained = SmallNetwork if config.backbone.library == "small" else FineTunedCnn
    return FrozenBackbone if config.frozen else trained


def build(config: ModelConfig, backbone: nn.Module | None = None) -> Classifier:
    """With random weights, but for those of `backbone`."""
    return kind_of(config)(config, backbone)
