"""Load a backbone by name: one of the paper's small networks, a timm model or a transformers model."""

import difflib
from pathlib import Path
from typing import Any, Literal

import torch
from pydantic import BaseModel, Field
from torch import Tensor, nn

from adapt.callback import say
from adapt.errors import InputError, explaining, listed
from adapt.images import RESIZE_RULE, Size, sides, size_text
from adapt.nn.checkpoints import Checkpoint, Misfit, find_copies, load_weights
from adapt.nn.onnx_backbone import OnnxBackbone
from adapt.nn.preprocessing import timm_preprocessing
from adapt.nn.small import SMALL_NETWORKS, GlobalAverage
from adapt.nn.transformers_models import Pooled, load_pretrained
from adapt.nn.weight_files import open_weights

# Their code scales the input, or not, by an option that their weights do not record.
UNKNOWABLE = ("googlenet", "inception_v3")


class Backbone(BaseModel):
    """All that is needed to build a backbone again, with no network and no weights."""

    library: Literal["small", "timm", "torchvision", "transformers", "transformers-classifier", "onnx"]
    name: str
    image_size: Size
    channels: int = 3
    mean: list[float] = [0.5]
    std: list[float] = [0.5]
    options: dict[str, Any] = {}
    # The usual rule is left out of the JSON, which names the caches of features.
    resize: str = Field(default=RESIZE_RULE, exclude_if=lambda rule: rule == RESIZE_RULE)

    def build(self) -> nn.Module:
        """A module from normalised images [N, C, H, W] to features [N, D], with random weights."""
        if self.library == "small":
            return SMALL_NETWORKS[self.name].build(self.channels, self.image_size)
        if self.library == "timm":
            return _create_timm(self.name, **self.options, **{"in_chans": 1} if self.channels == 1 else {})
        if self.library == "torchvision":
            return _create_torchvision(self.name, self.channels, **self.options)
        if self.library == "onnx":
            return OnnxBackbone(**self.options)
        if self.library == "transformers-classifier":
            return HeadlessClassifier.from_options(self.options)
        return Pooled.from_options(self.options, self.image_size)


def load_backbone(
    name: str, image_size: Size | None, grey: bool = False, weights: Path | None = None
) -> tuple[Backbone, nn.Module]:
    """The backbone's record, and the module with its pretrained weights if it has any."""
    if weights and not weights.exists():
        raise InputError(f"the weights '{weights}' do not exist; check the path")
    if name in SMALL_NETWORKS:
        if weights:
            raise InputError(f"the '{name}' network trains from scratch; leave out --weights")
        size = image_size or SMALL_NETWORKS[name].image_size
        backbone = Backbone(library="small", name=name, image_size=size, channels=1 if grey else 3)
        return backbone, backbone.build()
    if "/" in name.removeprefix("timm/") or Path(name, "config.json").exists():
        return _load_transformers(str(weights or name), image_size)
    return _load_timm(name.removeprefix("timm/"), image_size, weights)


def timm_card(name: str) -> dict[str, Any]:
    """What timm calls a pretrained_cfg. It is empty for a network that has none."""
    import timm

    known = timm.list_pretrained()
    if not timm.is_model(name) or ("." in name and name not in known):
        close = difflib.get_close_matches(name, [*known, *SMALL_NETWORKS], n=3)
        raise InputError(
            f"unknown backbone '{name}'; {'did you mean ' + ', '.join(close) + '? ' if close else ''}"
            f"give {', '.join(SMALL_NETWORKS)}, a timm model such as resnet18.a1_in1k, or a transformers "
            "model or its folder such as facebook/dinov2-small"
        )
    card = timm.get_pretrained_cfg(name)
    return card.to_dict() if card else {}


def _load_timm(name: str, image_size: Size | None, weights: Path | None) -> tuple[Backbone, nn.Module]:
    own = timm_preprocessing(card := timm_card(name))
    size = image_size or own.size
    options = {"img_size": size} if card.get("fixed_input_size") else {}
    problem = f"cannot load the backbone '{weights or name}'"
    with explaining(problem, "download its weights elsewhere and give the file with --weights"):
        module = (
            _with_weights(name, weights, options)
            if weights
            else _create_timm(name, pretrained=True, **options)
        )
    return Backbone(
        library="timm", name=name.split(".")[0], image_size=size, mean=own.mean, std=own.std, options=options
    ), module


def _with_weights(name: str, path: Path, options: dict[str, Any]) -> nn.Module:
    """Training only starts from them, so of several copies a moving average is taken, as timm does."""
    checkpoint, module = Checkpoint.of(open_weights(path)), _create_timm(name, **options)
    try:
        copies = find_copies(checkpoint, module, name)
    except Misfit as misfit:
        return _converted_by_timm(name, path, options, misfit)
    prefix = max(copies, key=lambda each: "ema" in each)
    if len(copies) > 1:
        say(f"Weights   those under '{prefix}', of the copies under {listed(copies)}")
    try:
        load_weights(module, checkpoint, prefix, name)
    except Misfit as misfit:
        if "img_size" not in options or "shape" not in str(misfit):
            raise
        return _converted_by_timm(name, path, options, misfit)
    return module


def _converted_by_timm(name: str, path: Path, options: dict[str, Any], misfit: Misfit) -> nn.Module:
    """timm renames a first author's tensors, and resamples positions. It also leaves random what it lacks."""
    local = {"pretrained_cfg_overlay": {"file": str(path), "custom_load": False}}
    try:
        first, second = (_create_timm(name, pretrained=True, **options, **local) for _ in range(2))
    except RuntimeError:
        raise misfit from None
    if not all(map(torch.equal, first.parameters(), second.parameters())):
        raise misfit
    return first


def _create_timm(name: str, **options: Any) -> Any:
    import timm

    module = timm.create_model(name, num_classes=0, **options)
    for path, child in list(module.named_modules()):
        if isinstance(child, nn.AdaptiveAvgPool2d) and child.output_size in (1, (1, 1)):
            module.set_submodule(path, GlobalAverage())
    return module


def _load_transformers(name: str, size: Size | None) -> tuple[Backbone, nn.Module]:
    with explaining(
        f"cannot load the backbone '{name}'",
        "check the name, or download the model elsewhere and give its folder as --backbone",
    ):
        module, pixels = load_pretrained(name, size)
    # Models for video, detection or text with images load well enough, and fail only when called.
    problem = f"'{name}' cannot take images of {size_text(pixels.size)} pixels"
    with explaining(problem, "change --image-size, or give a backbone such as facebook/dinov2-small"):
        with torch.no_grad():
            features = module.eval()(torch.zeros(1, 3, *sides(pixels.size)))
        if features.ndim != 2:
            raise ValueError("it gives no single vector for an image")
    return Backbone(
        library="transformers",
        name=module.model.config.model_type,
        image_size=pixels.size,
        mean=pixels.mean,
        std=pixels.std,
        options=module.options(),
    ), module


def take_head(model: nn.Module, name: str) -> nn.Linear:
    """In place. Without its last linear layer, a library's classifier gives what that layer reads."""
    layers = [(path, layer) for path, layer in model.named_modules() if isinstance(layer, nn.Linear)]
    if not layers:
        raise InputError(f"'{name}' does not end in a linear layer; train it anew with `dwt-mec train`")
    model.set_submodule(layers[-1][0], nn.Identity())
    return layers[-1][1]


def is_of_torchvision(name: str) -> bool:
    import torchvision

    return name in torchvision.models.list_models(torchvision.models) and name not in UNKNOWABLE


def stem_of(module: nn.Module) -> tuple[str, nn.Conv2d] | None:
    """The first convolution, which as a rule reads the image."""
    return next(((path, each) for path, each in module.named_modules() if isinstance(each, nn.Conv2d)), None)


def _create_torchvision(name: str, channels: int, **options: Any) -> nn.Module:
    import torchvision

    take_head(model := torchvision.models.get_model(name, **options), name)
    if stem := stem_of(model):
        stem[1].in_channels, stem[1].weight = channels, nn.Parameter(stem[1].weight[:, :channels].clone())
    return model


class HeadlessClassifier(nn.Module):
    """Of transformers. Its classifiers pool in ways of their own, which their base models do not show."""

    def __init__(self, model: Any) -> None:
        super().__init__()
        take_head(model, model.config.model_type)
        self.model = model

    @classmethod
    def from_options(cls, options: dict[str, Any]) -> "HeadlessClassifier":
        """With random weights."""
        from transformers import AutoConfig, AutoModelForImageClassification

        config = AutoConfig.for_model(**options)
        return cls(AutoModelForImageClassification.from_config(config, dtype=torch.float32))

    def forward(self, images: Tensor) -> Tensor:
        return self.model(pixel_values=images).logits
