"""The whole model, from pixels to logits, and the record from which it is built."""

from collections import OrderedDict
from typing import NamedTuple

import torch
from pydantic import BaseModel
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm

from adapt.errors import InputError
from adapt.images import FIRST_RELEASE, DeepRule, PixelSpec
from adapt.kinds import CNN, FROZEN, SMALL, Kind
from adapt.nn.backbones import Backbone
from adapt.nn.convert import convert
from adapt.nn.small import dense


class Blueprint(BaseModel):
    """Everything about a model but its weights. Domains are numbered with the sources first."""

    backbone: Backbone
    classes: list[str]
    sources: list[str]
    targets: list[str]
    frozen: bool = False
    group_size: int = 4
    whitened_layers: int | None = None
    bottleneck: int = 0
    normalise_logits: bool = False
    deep_rules: list[DeepRule] | None = None  # for each domain; the first release recorded none

    @property
    def spec(self) -> PixelSpec:
        """How the images of the first target become pixels."""
        return self.spec_of(len(self.sources))

    def spec_of(self, domain: int) -> PixelSpec:
        rule = self.deep_rules[domain] if self.deep_rules else FIRST_RELEASE
        return PixelSpec(self.backbone.image_size, self.backbone.channels, rule)

    @property
    def kind(self) -> Kind:
        return FROZEN if self.frozen else SMALL if self.backbone.library == "small" else CNN

    @property
    def domains(self) -> int:
        return len(self.sources) + len(self.targets)

    def only(self, domain: int) -> list[int]:
        """The shares of a batch that belongs to one domain."""
        return [int(number == domain % self.domains) for number in range(self.domains)]

    def target_domain(self, name: str | None = None) -> int:
        """The number of the named target, or of the only one."""
        if name is None and len(self.targets) == 1:
            return len(self.sources)
        if name not in self.targets:
            problem = "this run has several targets" if name is None else f"this run has no target '{name}'"
            raise InputError(f"{problem}; choose with --target from: {', '.join(self.targets)}")
        return len(self.sources) + self.targets.index(name)


class Outputs(NamedTuple):
    features: Tensor  # [N, D]
    logits: Tensor  # [N, classes]


class Network(nn.Module):
    """The part that trains. It takes images from 0 to 1, or the features of a frozen encoder."""

    def __init__(self, body: nn.Sequential, head: nn.Sequential) -> None:
        super().__init__()
        self.body, self.head = body, head

    def forward(self, inputs: Tensor) -> Outputs:
        features = self.body(inputs)
        return Outputs(features.float(), self.head(features).float())


class Classifier(nn.Module):
    """Pixels, uint8 [N, H, W, C], through the frozen `encoder` if there is one, then through `network`."""

    def __init__(self, blueprint: Blueprint, backbone: nn.Module | None = None) -> None:
        super().__init__()
        self.blueprint = blueprint
        backbone = blueprint.backbone.build() if backbone is None else backbone
        width = _feature_width(backbone, blueprint.spec)
        pixels_to_features = OrderedDict(normalise=Normalise(blueprint.backbone), backbone=backbone)

        neck: list[nn.Module] = [nn.BatchNorm1d(width)] if blueprint.frozen else []
        if blueprint.bottleneck:
            neck, width = [*neck, *dense(width, blueprint.bottleneck)], blueprint.bottleneck
        head = nn.Sequential(nn.Linear(width, len(blueprint.classes)))
        if blueprint.normalise_logits:
            head.append(nn.BatchNorm1d(len(blueprint.classes)))

        self.encoder = nn.Sequential(pixels_to_features if blueprint.frozen else OrderedDict())
        self.encoder.requires_grad_(False).eval()
        body = nn.Sequential(OrderedDict() if blueprint.frozen else pixels_to_features)
        body.add_module("neck", nn.Sequential(*neck))
        self.network = Network(body, head)

        whitened = blueprint.whitened_layers
        if whitened is None and blueprint.backbone.library == "small":
            whitened = sum(isinstance(module, nn.BatchNorm2d) for module in backbone.modules())
        size, domains = blueprint.group_size, blueprint.domains
        convert(self.network, None, group_size=size, whitened_layers=whitened, domains=domains)
        self.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    def forward(self, pixels: Tensor) -> Outputs:
        return self.network(self.encoder(as_inputs(pixels)))


class Normalise(nn.Module):
    mean: Tensor
    std: Tensor

    def __init__(self, backbone: Backbone) -> None:
        super().__init__()
        self.register_buffer("mean", torch.tensor(backbone.mean).view(-1, 1, 1))
        self.register_buffer("std", torch.tensor(backbone.std).view(-1, 1, 1))

    def forward(self, images: Tensor) -> Tensor:
        return (images - self.mean) / self.std


def as_inputs(rows: Tensor) -> Tensor:
    """Pixels, uint8 [N, H, W, C], become images [N, C, H, W] from 0 to 1. Features pass as they are."""
    # The cast comes first, since TensorRT takes uint8 into nothing else.
    return rows.float().permute(0, 3, 1, 2) / 255 if rows.dtype == torch.uint8 else rows


def has_batch_norm(backbone: nn.Module) -> bool:
    return any(isinstance(module, _BatchNorm) for module in backbone.modules())


@torch.no_grad()
def _feature_width(backbone: nn.Module, spec: PixelSpec) -> int:
    try:
        width = backbone.eval()(torch.zeros(1, spec.channels, spec.size, spec.size)).shape[1]
    except (RuntimeError, ValueError, AssertionError) as error:
        raise InputError(
            f"this backbone cannot take images of {spec.size} pixels ({str(error).splitlines()[0]}); "
            "change --image-size or leave it out"
        ) from error
    backbone.train()
    return width
