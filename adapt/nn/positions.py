"""Resample a vision transformer's position embeddings for an image size, once and with antialiasing.

transformers does it on each call and without antialiasing, which spoils the features of small images.
"""

from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from adapt.errors import InputError
from adapt.images import Size, sides, size_of, size_text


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
