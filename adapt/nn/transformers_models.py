"""Any image model of the transformers library, as a module from RGB images to one vector each."""

import json
import math
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from adapt.errors import InputError
from adapt.images import Size, sides, size_of, size_text
from adapt.nn.preprocessing import Preprocessing, transformers_preprocessing

TWO_TOWERS = {"clip", "siglip", "siglip2"}


class Pooled(nn.Module):
    """The class token after the last LayerNorm, else the pooled output, else the mean over the image."""

    def __init__(self, model: Any) -> None:
        super().__init__()
        self.model = model
        embeddings: Any = getattr(model, "embeddings", None)
        self.has_class_token = hasattr(embeddings, "cls_token")
        if hasattr(embeddings, "random_masking"):
            embeddings.random_masking = _keep_all_patches

    @classmethod
    def from_options(cls, options: dict[str, Any], size: Size) -> "Pooled":
        """With random weights."""
        from transformers import AutoConfig, AutoModel

        model = AutoModel.from_config(AutoConfig.for_model(**options), dtype=torch.float32)
        fit_positions(model, size)
        return cls(model)

    def options(self) -> dict[str, Any]:
        return json.loads(self.model.config.to_json_string(use_diff=False)) | {"_name_or_path": ""}

    def forward(self, images: Tensor) -> Tensor:
        output = self.model(pixel_values=images)
        if self.has_class_token:
            return output.last_hidden_state[:, 0]
        if getattr(output, "pooler_output", None) is not None:
            return output.pooler_output.flatten(1)
        states = output.last_hidden_state  # [N, D, H, W] or [N, tokens, D]
        return states.mean((2, 3)) if states.ndim == 4 else states.mean(1)


def load_pretrained(name: str, size: Size | None) -> tuple[Pooled, Preprocessing]:
    """`name` is on the hub, or a folder. The module takes red first, whatever the model does."""
    model = _load_vision_model(name)
    pixels = transformers_preprocessing(name, model.config)
    pixels = pixels._replace(size=size or pixels.size)
    fit_positions(model, pixels.size)
    if pixels.blue_first:
        stem = next(module for module in model.modules() if isinstance(module, nn.Conv2d))
        stem.weight.data = stem.weight.data.flip(1)
    return Pooled(model), pixels


def _load_vision_model(name: str) -> Any:
    from transformers import AutoConfig, AutoModel
    from transformers.utils import logging

    logging.disable_progress_bar()
    logging.set_verbosity_error()
    config = AutoConfig.from_pretrained(name, trust_remote_code=False)
    if config.model_type in TWO_TOWERS:
        config = config.vision_config
    if config.model_type == "timm_wrapper" and config.model_args:
        config.model_args.pop("num_classes", None)  # timm writes it, and transformers passes its own
    model, loading = AutoModel.from_pretrained(
        name, config=config, dtype=torch.float32, output_loading_info=True, trust_remote_code=False
    )
    if model.main_input_name != "pixel_values":
        raise InputError(f"'{name}' is no image backbone; give one such as facebook/dinov2-small")
    if missing := [key for key in loading["missing_keys"] if "pooler" not in key]:
        raise InputError(f"'{name}' lacks weights such as {missing[0]}; download it again")
    return _as_siglip(model) if config.model_type == "siglip2_vision_model" else model


def _as_siglip(model: Any) -> Any:
    """SigLIP 2 takes a list of patches. On square images it is SigLIP, whose convolution cuts them."""
    from transformers import SiglipVisionConfig, SiglipVisionModel

    options, weights, patch = model.config.to_dict(), model.state_dict(), model.config.patch_size
    del options["model_type"]
    options["image_size"] = math.isqrt(options.pop("num_patches")) * patch
    stem = "embeddings.patch_embedding.weight"
    weights[stem] = weights[stem].unflatten(1, (patch, patch, -1)).permute(0, 3, 1, 2)
    siglip = SiglipVisionModel(SiglipVisionConfig(**options))
    siglip.load_state_dict(weights)
    return siglip


def _keep_all_patches(patches: Tensor, noise: Tensor | None = None) -> tuple[Tensor, None, None]:
    """Even with a `mask_ratio` of 0, MAE would shuffle them, and an export would hold random numbers."""
    return patches, None, None


def fit_positions(model: Any, size: Size) -> None:
    """A model that has no table of positions is left as it is.

    Many configs cannot hold an oblong size. They keep their own, and the rebuilt model is fitted again.
    """
    embeddings: Any = getattr(model, "embeddings", None)
    patch, own_size = (getattr(model.config, name, None) for name in ("patch_size", "image_size"))
    if not isinstance(patch, int) or not isinstance(own_size, int) or size == own_size:
        return
    if isinstance(getattr(embeddings, "position_embeddings", None), nn.Parameter):  # ViT and its kin
        table = _resampled(embeddings.position_embeddings.data, patch, own_size, size)
        embeddings.position_embeddings = nn.Parameter(table)
        embeddings.image_size = embeddings.patch_embeddings.image_size = sides(size)
    elif isinstance(getattr(embeddings, "position_embedding", None), nn.Embedding):  # CLIP and SigLIP
        table = _resampled(embeddings.position_embedding.weight.data[None], patch, own_size, size)[0]
        embeddings.position_embedding = nn.Embedding.from_pretrained(table)
        embeddings.position_ids, embeddings.image_size = torch.arange(len(table))[None], size
        if not isinstance(size, int):  # CLIP takes only squares, unless it is told to interpolate
            embeddings.register_forward_pre_hook(_interpolating, with_kwargs=True)
    else:
        return
    if isinstance(size, int):
        model.config.image_size = size
    else:
        embeddings.interpolate_pos_encoding = partial(_own_table, embeddings)


def _interpolating(_: nn.Module, arguments: Any, options: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    return arguments, options | {"interpolate_pos_encoding": True}


def _own_table(embeddings: Any, *_: Any) -> Tensor:
    """In place of the model's own interpolation, which takes its table for a square."""
    if hasattr(embeddings, "position_embeddings"):
        return embeddings.position_embeddings
    return embeddings.position_embedding.weight[None]


def _resampled(table: Tensor, patch: int, own_size: int, size: Size) -> Tensor:
    """`table` is [1, special tokens + patches, D]."""
    if any(side % patch for side in sides(size)):
        below = size_of(*(max(patch, side - side % patch) for side in sides(size)))
        raise InputError(
            f"this backbone takes multiples of {patch} pixels, not {size_text(size)}; "
            f"use --image-size {size_text(below)}"
        )
    own, wanted = own_size // patch, [side // patch for side in sides(size)]
    tokens, grid = table.split([table.shape[1] - own**2, own**2], 1)
    grid = F.interpolate(grid.mT.unflatten(2, (own, own)), wanted, mode="bicubic", antialias=True)
    return torch.cat([tokens, grid.flatten(2).mT], 1)
