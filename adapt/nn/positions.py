"""Resample a vision transformer's position embeddings for an image size, once and with antialiasing.

transformers does it on each call and without antialiasing, which spoils the features of small images.
"""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from adapt.errors import InputError


def fit_positions(model: Any, size: int) -> None:
    """A model that has no table of positions is left as it is."""
    embeddings: Any = getattr(model, "embeddings", None)
    patch, own_size = (getattr(model.config, name, None) for name in ("patch_size", "image_size"))
    if not isinstance(patch, int) or not isinstance(own_size, int) or size == own_size:
        return
    if isinstance(getattr(embeddings, "position_embeddings", None), nn.Parameter):  # ViT and its kin
        table = _resampled(embeddings.position_embeddings.data, patch, own_size, size)
        embeddings.position_embeddings = nn.Parameter(table)
        embeddings.image_size = embeddings.patch_embeddings.image_size = (size, size)
    elif isinstance(getattr(embeddings, "position_embedding", None), nn.Embedding):  # CLIP and SigLIP
        table = _resampled(embeddings.position_embedding.weight.data[None], patch, own_size, size)[0]
        embeddings.position_embedding = nn.Embedding.from_pretrained(table)
        embeddings.position_ids, embeddings.image_size = torch.arange(len(table))[None], size
    else:
        return
    model.config.image_size = size


def _resampled(table: Tensor, patch: int, own_size: int, size: int) -> Tensor:
    """`table` is [1, special tokens + patches, D]."""
    if size % patch:
        below = max(patch, size - size % patch)
        raise InputError(
            f"this backbone takes multiples of {patch} pixels, not {size}; use --image-size {below}"
        )
    side = own_size // patch
    tokens, grid = table.split([table.shape[1] - side**2, side**2], 1)
    grid = F.interpolate(grid.mT.unflatten(2, (side, side)), size // patch, mode="bicubic", antialias=True)
    return torch.cat([tokens, grid.flatten(2).mT], 1)
