"""The pixels that a published model expects, from the files that come with its weights."""

import os
from typing import Any, NamedTuple

import numpy as np

from adapt.callback import note
from adapt.errors import InputError
from adapt.images import Size

PROCESSOR_FILE = "preprocessor_config.json"
USUAL_SIZE = 224
IMAGENET_MEAN, IMAGENET_STD = [0.485, 0.456, 0.406], [0.229, 0.224, 0.225]


class Preprocessing(NamedTuple):
    size: Size
    mean: list[float]  # of red, green and blue from 0 to 1
    std: list[float]
    blue_first: bool = False


def timm_preprocessing(card: dict[str, Any]) -> Preprocessing:
    """`card` is what timm calls a pretrained_cfg."""
    size = card.get("input_size", [USUAL_SIZE])[-1]
    return Preprocessing(size, list(card.get("mean", IMAGENET_MEAN)), list(card.get("std", IMAGENET_STD)))


def transformers_preprocessing(name: str, config: Any) -> Preprocessing:
    """What the model's image processor does, or the usual if it has none."""
    if config.model_type == "timm_wrapper":
        return timm_preprocessing(getattr(config, "pretrained_cfg", {}))
    processor = _processor_settings(name)
    mean, std = processor.get("image_mean", IMAGENET_MEAN), processor.get("image_std", IMAGENET_STD)
    if not processor.get("do_normalize", True):
        mean, std = 0.0, 1.0
    return Preprocessing(
        _size(processor, config),
        np.broadcast_to(mean, 3).tolist(),
        np.broadcast_to(std, 3).tolist(),
        bool(processor.get("do_flip_channel_order")),
    )


def _processor_settings(name: str) -> dict[str, Any]:
    from transformers import AutoImageProcessor, ImageProcessingMixin

    try:
        written, _ = ImageProcessingMixin.get_image_processor_dict(name)
    except OSError as error:
        if not has_no_processor(name):
            raise InputError(
                f"cannot fetch {PROCESSOR_FILE} of '{name}', which says how its pixels are scaled; try again "
                "online, or download the whole model elsewhere and give its folder as --backbone"
            ) from error
        note(f"'{name}' has no {PROCESSOR_FILE}, so its pixels are scaled as ImageNet's.")
        return {}
    try:
        processor = AutoImageProcessor.from_pretrained(name, trust_remote_code=False)
    except ValueError:  # a kind of processor that transformers does not have
        return written
    # The file leaves out what the processor's class does by default, such as MobileViT's channel order.
    return processor.to_dict() | {"do_normalize": processor.do_normalize}


def has_no_processor(name: str) -> bool:
    """transformers raises the same error offline and on a hub's fault. The cache remembers a 404."""
    from huggingface_hub import try_to_load_from_cache

    if os.path.isdir(name):
        return not os.path.exists(os.path.join(name, PROCESSOR_FILE))
    return not isinstance(try_to_load_from_cache(name, PROCESSOR_FILE), str | None)


def _size(processor: dict[str, Any], config: Any) -> int:
    sizes = processor.get("size"), processor.get("do_center_crop") and processor.get("crop_size")
    sides = [
        each.get("height") or each.get("shortest_edge") if isinstance(each, dict) else each for each in sizes
    ]
    if any(sides):
        return min(
            filter(None, sides)
        )  # a crop beyond the image is only the default of the processor's class
    # A config may give the size of a last stage of pretraining: DINOv2's says 518, and it is used at 224.
    own = getattr(config, "image_size", None)
    return min(own, USUAL_SIZE) if isinstance(own, int) else USUAL_SIZE
