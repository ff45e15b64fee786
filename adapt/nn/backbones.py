"""Load a backbone by name: one of the paper's small networks, a timm model or a transformers model."""

import difflib
import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal

import torch
import torch.nn.functional as F
from pydantic import BaseModel
from torch import Tensor, nn

from adapt.errors import InputError
from adapt.nn.small import SMALL_NETWORKS, GlobalAverage

PRETRAINED_IMAGE_SIZE = 224


class Backbone(BaseModel):
    """All that is needed to build a backbone again, with no network and no weights."""

    library: Literal["small", "timm", "transformers"]
    name: str
    image_size: int
    channels: int = 3
    mean: list[float] = [0.5]
    std: list[float] = [0.5]
    options: dict[str, Any] = {}

    def build(self) -> nn.Module:
        """A module from normalised images [N, C, H, W] to features [N, D], with random weights."""
        if self.library == "small":
            return SMALL_NETWORKS[self.name].build(self.channels, self.image_size)
        if self.library == "timm":
            return _create_timm(self.name, **self.options)
        from transformers import AutoConfig, AutoModel

        return _Pooled(AutoModel.from_config(AutoConfig.for_model(**self.options), dtype=torch.float32))


def load_backbone(
    name: str, image_size: int | None, grey: bool = False, weights: Path | None = None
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
        return _load_transformers(str(weights or name), image_size or PRETRAINED_IMAGE_SIZE)
    return _load_timm(name.removeprefix("timm/"), image_size, weights)


def _load_timm(name: str, image_size: int | None, weights: Path | None) -> tuple[Backbone, nn.Module]:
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
    fixed = card is not None and card.fixed_input_size
    size = image_size or (card.input_size[-1] if card and fixed else PRETRAINED_IMAGE_SIZE)
    options = {"img_size": size} if fixed else {}
    local = {"pretrained_cfg_overlay": {"file": str(weights), "custom_load": False}} if weights else {}
    with _explaining(str(weights or name), "download its weights elsewhere and give the file with --weights"):
        module = _create_timm(name, pretrained=True, **options, **local)
    scaling = {key: module.pretrained_cfg[key] for key in ("mean", "std")}
    backbone = Backbone(library="timm", name=name.split(".")[0], image_size=size, options=options, **scaling)
    return backbone, module


def _create_timm(name: str, **options: Any) -> Any:
    import timm

    module = timm.create_model(name, num_classes=0, **options)
    for path, child in list(module.named_modules()):
        if isinstance(child, nn.AdaptiveAvgPool2d) and child.output_size in (1, (1, 1)):
            module.set_submodule(path, GlobalAverage())
    return module


def _load_transformers(name: str, size: int) -> tuple[Backbone, nn.Module]:
    from transformers import AutoModel
    from transformers.utils import cached_file, logging

    logging.disable_progress_bar()
    logging.set_verbosity_error()
    with _explaining(
        name, "check the name, or download the model elsewhere and give its folder as --backbone"
    ):
        model, loading = AutoModel.from_pretrained(name, dtype=torch.float32, output_loading_info=True)
    if model.main_input_name != "pixel_values":
        raise InputError(f"'{name}' is no image backbone; give one such as facebook/dinov2-small")
    if missing := [key for key in loading["missing_keys"] if "pooler" not in key]:
        raise InputError(f"'{name}' lacks weights such as {missing[0]}; download it again")
    _fit_positions(model, size)
    try:
        processor = json.loads(Path(cached_file(name, "preprocessor_config.json") or "").read_bytes())
    except OSError:
        processor = {}
    return Backbone(
        library="transformers",
        name=model.config.model_type,
        image_size=size,
        mean=processor.get("image_mean", [0.485, 0.456, 0.406]),  # ImageNet's
        std=processor.get("image_std", [0.229, 0.224, 0.225]),
        options=json.loads(model.config.to_json_string(use_diff=False)) | {"_name_or_path": ""},
    ), _Pooled(model)


def _fit_positions(model: Any, size: int) -> None:
    """Resample a vision transformer's position embeddings for this image size, once and with antialiasing.

    transformers does it on each call and without antialiasing, which spoils the features of small images.
    """
    embeddings, patch = getattr(model, "embeddings", None), getattr(model.config, "patch_size", None)
    positions = getattr(embeddings, "position_embeddings", None)
    if embeddings is None or not isinstance(positions, nn.Parameter) or not isinstance(patch, int):
        return
    if size % patch:
        below = max(patch, size - size % patch)
        raise InputError(
            f"this backbone takes multiples of {patch} pixels, not {size}; use --image-size {below}"
        )
    side = model.config.image_size // patch
    tokens, grid = positions.data.split([positions.shape[1] - side**2, side**2], 1)
    grid = F.interpolate(grid.mT.unflatten(2, (side, side)), size // patch, mode="bicubic", antialias=True)
    embeddings.position_embeddings = nn.Parameter(torch.cat([tokens, grid.flatten(2).mT], 1))
    model.config.image_size = size
    embeddings.image_size = embeddings.patch_embeddings.image_size = (size, size)


class _Pooled(nn.Module):
    """A transformers model's class token after its last LayerNorm, or else its pooled features."""

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model = model
        self.has_class_token = hasattr(getattr(model, "embeddings", None), "cls_token")

    def forward(self, images: Tensor) -> Tensor:
        output = self.model(pixel_values=images)
        return output.last_hidden_state[:, 0] if self.has_class_token else output.pooler_output.flatten(1)


@contextmanager
def _explaining(name: str, remedy: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # hubs, HTTP clients and file formats each raise their own kinds
        reason = (str(error).strip() or type(error).__name__).splitlines()[0][:200]
        raise InputError(f"cannot load the backbone '{name}' ({reason}); {remedy}") from error
