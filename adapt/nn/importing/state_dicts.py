"""A timm or torchvision classifier, from its state dict or from a checkpoint that holds one."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import timm
import torch
from torch import Tensor

from adapt.callback import say
from adapt.errors import InputError, explaining, listed
from adapt.images import Resize, sides
from adapt.nn.backbones import Backbone, is_of_torchvision, timm_card
from adapt.nn.checkpoints import Misfit, find_weights, load_weights, read_checkpoint
from adapt.nn.importing.foreign import ForeignModel, Stated
from adapt.nn.preprocessing import USUAL_SIZE, timm_preprocessing


def read_state_dict(path: Path, name: str | None, stated: Stated) -> ForeignModel:
    checkpoint = read_checkpoint(path)
    if not name:
        raise InputError(
            f"'{path}' does not say which network it is; give --backbone with its name in timm, such as "
            "resnet18.a1_in1k, or in torchvision, such as torchvision/resnet18"
        )
    misfits = []
    for own, knows_pixels in _candidates(name, stated):
        backbone = stated.over(own)
        with explaining(f"cannot build '{name}'", "check --backbone and --image-size"):
            module = backbone.build()
        try:
            weights = find_weights(checkpoint, module, name)
            rest = load_weights(module, weights, checkpoint, name)
        except Misfit as misfit:
            misfits.append(misfit)
            continue
        if not knows_pixels:
            stated.require_all(str(path))
        if weights.prefix:
            say(f"Weights   those under '{weights.prefix}'")
        weight, bias = _head(rest or weights.beside, path, name)
        return ForeignModel(backbone, module, weight, bias, checkpoint.classes)
    raise misfits[0]


def _candidates(name: str, stated: Stated) -> Iterator[tuple[Backbone, bool]]:
    """With whether the name tells the preprocessing. Where both libraries have it, the tensors decide."""
    bare, size = name.removeprefix("torchvision/").removeprefix("timm/"), stated.image_size
    in_torchvision = not name.startswith("timm/") and is_of_torchvision(bare)
    if not in_torchvision or (bare == name and timm.is_model(name)):
        card = timm_card(bare)
        own = timm_preprocessing(card)
        frame = math.floor(sides(own.size)[0] / (card.get("crop_pct") or 1))
        mode = "stretch" if card.get("crop_mode") == "squash" else "crop"
        rule = Resize(mode, card.get("interpolation", "bicubic"), frame if frame != own.size else None)
        pixels: dict[str, Any] = {
            "image_size": own.size,
            "mean": own.mean,
            "std": own.std,
            "resize": str(rule),
        }
        options = {"img_size": size or own.size} if card.get("fixed_input_size") else {}
        yield Backbone(library="timm", name=bare.split(".")[0], options=options, **pixels), bool(card)
    if in_torchvision:
        size = size or USUAL_SIZE
        options = {"image_size": size} if bare.startswith("vit_") else {}
        own_rule = str(Resize(filter="bilinear"))
        yield (
            Backbone(library="torchvision", name=bare, image_size=size, options=options, resize=own_rule),
            False,
        )


def _head(tensors: dict[str, Tensor], path: Path, name: str) -> tuple[Tensor, Tensor]:
    """The one linear layer among the tensors that the backbone has no place for."""
    layers = {
        key.removesuffix("weight") for key in tensors if key.endswith("weight") and tensors[key].ndim > 1
    }
    # A loss keeps its class weights beside the network, and has no bias.
    others = {key.removesuffix("bias") for key in tensors if key.endswith("bias")} - layers
    if not layers:
        raise InputError(
            f"'{path}' holds a backbone and no head; give it to `dwt-mec train` as --weights, with a source"
        )
    if len(layers) > 1 or others:
        raise InputError(
            f"beside '{name}', '{path}' has the layers {listed(sorted(layers | others))}, and only one "
            "linear head can be imported. Check --backbone, or give the file to `dwt-mec train` as --weights"
        )
    (layer,) = layers
    weight = tensors[f"{layer}weight"].flatten(1).float()
    return weight, tensors.get(f"{layer}bias", torch.zeros(len(weight))).float()
