"""An image classifier of the transformers library, from a folder or by its name on the hub."""

import copy
import io
import json
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from PIL import Image

from adapt.errors import InputError, explaining
from adapt.images import PixelSpec, Resize, Size, decode, sides, size_of
from adapt.images.patterns import patterns
from adapt.nn.backbones import Backbone, HeadlessClassifier, take_head
from adapt.nn.importing.foreign import ForeignModel, Stated
from adapt.nn.preprocessing import has_no_processor, transformers_preprocessing

TRIAL_SHAPES = (301, 410, 3), (333, 257, 3)
TOLERANCE = 1e-4


def read_published(name: str, stated: Stated) -> ForeignModel:
    from transformers import AutoModelForImageClassification
    from transformers.utils import logging

    logging.disable_progress_bar()
    logging.set_verbosity_error()
    with explaining(f"cannot load the classifier '{name}'", "check the path or the name"):
        model, loading = AutoModelForImageClassification.from_pretrained(
            name, dtype=torch.float32, output_loading_info=True, trust_remote_code=False
        )
    if missing := sorted(loading["missing_keys"]):
        raise InputError(
            f"'{name}' lacks weights such as {missing[0]}, so it is no trained classifier; give it to "
            "`dwt-mec train` as --backbone, with a source"
        )
    backbone = stated.over(_backbone(name, model, stated))
    head, module = take_head(copy.deepcopy(model), name), HeadlessClassifier(copy.deepcopy(model)).eval()
    images = torch.from_numpy(patterns(1, (*sides(backbone.image_size), 3))).permute(0, 3, 1, 2) / 255
    with torch.no_grad(), explaining(f"'{name}' cannot be imported", "check --image-size"):
        if not torch.allclose(head(module(images)), model(pixel_values=images).logits, atol=TOLERANCE):
            raise ValueError("its head is more than one linear layer")
    bias = torch.zeros(head.out_features) if head.bias is None else head.bias.detach()
    return ForeignModel(backbone, module, head.weight.detach(), bias, _classes(model.config.id2label))


def _backbone(name: str, model: Any, stated: Stated) -> Backbone:
    own = transformers_preprocessing(name, model.config)
    if own.blue_first:
        stem = next(module for module in model.modules() if isinstance(module, torch.nn.Conv2d))
        stem.weight.data = stem.weight.data.flip(1)
    options = json.loads(model.config.to_json_string(use_diff=False)) | {"_name_or_path": ""}
    backbone = Backbone(
        library="transformers-classifier",
        name=model.config.model_type,
        image_size=own.size,
        mean=own.mean,
        std=own.std,
        options=options,
        resize=str(Resize(filter="bilinear")),
    )
    if model.config.model_type != "timm_wrapper" and has_no_processor(name):
        stated.require_all(name)
        return backbone
    if stated.resize:
        return backbone
    size, rule = _rule_of_processor(name, backbone, own.blue_first)
    return backbone.model_copy(update={"image_size": size, "resize": str(rule)})


def _rule_of_processor(name: str, backbone: Backbone, blue_first: bool) -> tuple[Size, Resize]:
    """Each kind of processor reads its settings in its own way, so the rule is found by trying it."""
    from transformers import AutoImageProcessor

    remedy = "give --resize and --image-size"
    with explaining(f"cannot run the image processor of '{name}'", remedy):
        processor = AutoImageProcessor.from_pretrained(name, trust_remote_code=False)
        pictures = [Image.fromarray(patterns(1, shape)[0]) for shape in TRIAL_SHAPES]
        wanted = [processor(each, return_tensors="pt")["pixel_values"][0].numpy() for each in pictures]
    size = size_of(*wanted[0].shape[1:])

    def gives(rule: Resize, picture: Image.Image, values: np.ndarray) -> bool:
        picture.save(file := io.BytesIO(), "BMP")
        pixels = decode(file.getvalue(), PixelSpec(size, 3, resize=str(rule))) / 255
        own = ((pixels - backbone.mean) / backbone.std).transpose(2, 0, 1)[:: -1 if blue_first else 1]
        return own.shape == values.shape and np.allclose(own, values, atol=TOLERANCE)

    for rule in _rules(processor.to_dict(), size):
        if all(gives(rule, *pair) for pair in zip(pictures, wanted, strict=True)):
            return size, rule
    raise InputError(
        f"the image processor of '{name}' prepares pictures in a way that no rule here has; {remedy}"
    )


def _rules(settings: dict[str, Any], size: Size) -> Iterator[Resize]:
    stated = settings.get("size") or {}
    lengths = stated.values() if isinstance(stated, dict) else [stated]
    share = settings.get("crop_pct") or settings.get("data_config", {}).get("crop_pct") or 1
    frames: list[Size | None] = [None, *filter(None, lengths), int(sides(size)[0] / share)]
    for frame in dict.fromkeys(None if each == size else each for each in frames):
        for mode in ("stretch", "crop"):
            for library in ("transformers", "torchvision"):
                yield from (Resize(mode, each, frame, library) for each in ("bilinear", "bicubic", "nearest"))


def _classes(names: dict[int, str]) -> list[str] | None:
    """None for the library's placeholders. ImageNet has two cranes, and the second becomes "crane (2)"."""
    if all(name == f"LABEL_{number}" for number, name in names.items()):
        return None
    seen, classes = Counter[str](), []
    for name in (str(names[number]) for number in sorted(names)):
        seen[name.casefold()] += 1
        classes.append(name if seen[name.casefold()] == 1 else f"{name} ({seen[name.casefold()]})")
    return classes
