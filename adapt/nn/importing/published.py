"""An image classifier of the transformers library, from a folder or by its name on the hub."""

import copy
import io
import json
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image

from adapt.errors import InputError, explaining, listed
from adapt.images import PixelSpec, Resize, Size, decode, sides, size_of
from adapt.images.patterns import patterns
from adapt.nn.backbones import Backbone, HeadlessClassifier, take_head
from adapt.nn.checkpoints import check_sound
from adapt.nn.importing.foreign import ForeignModel, Stated, numbered_apart
from adapt.nn.importing.recorded import OF_TRAINING
from adapt.nn.importing.state_dicts import no_larger_than, taking
from adapt.nn.preprocessing import has_no_processor

TRIAL_SHAPES = (301, 410), (333, 257)
TRIAL_COLOUR = 40, 120, 220
TOLERANCE = 1e-4


def read_published(name: str, given: Stated) -> ForeignModel:
    if given.weights_key:
        raise InputError(f"'{name}' has one copy of its weights; leave out --weights-key")
    model, ignored = _load(name)
    config, channels = model.config, 1 if getattr(model.config, "num_channels", 3) == 1 else 3
    own = Stated() if has_no_processor(name) else _of_processor(name, channels, given)
    multi_label = config.problem_type == "multi_label_classification"
    stated = given.over(replace(own, classes=_classes(config.id2label), multi_label=multi_label))
    pixels = stated.pixels(name, channels)
    backbone = Backbone(
        library="transformers-classifier",
        name=config.model_type,
        image_size=pixels.size,
        options=json.loads(config.to_json_string(use_diff=False)) | {"_name_or_path": ""},
    )
    head, module = take_head(copy.deepcopy(model), name), HeadlessClassifier(copy.deepcopy(model)).eval()
    images = torch.from_numpy(patterns(1, (*sides(pixels.size), channels))).permute(0, 3, 1, 2) / 255
    with torch.no_grad(), explaining(f"'{name}' cannot be imported", "check --image-size"):
        if not torch.allclose(head(module(images)), model(pixel_values=images).logits, atol=TOLERANCE):
            raise ValueError("its head is more than one linear layer")
    weight = head.weight.detach()
    bias = torch.zeros(len(weight)) if head.bias is None else head.bias.detach()
    remarks = [f"Ignored   the tensors {listed(ignored, 12)}"] * bool(ignored)
    backbone = taking(pixels, backbone, module)
    return ForeignModel(
        backbone.name,
        backbone,
        module,
        weight,
        bias,
        stated.classes,
        pixels,
        remarks,
        stated.thresholds_for(len(weight)),
    )


def _load(name: str) -> tuple[Any, list[str]]:
    """With the tensors that only its training had use for."""
    import transformers

    transformers.utils.logging.disable_progress_bar()
    transformers.utils.logging.set_verbosity_error()
    size = sum(each.stat().st_size for each in Path(name).glob("*")) or 2**40
    with (
        explaining(f"cannot load the classifier '{name}'", "check the path or the name"),
        no_larger_than(name, size),
    ):
        model, loading = transformers.AutoModelForImageClassification.from_pretrained(
            name, dtype=torch.float32, output_loading_info=True, trust_remote_code=False
        )
        stored, _ = transformers.PreTrainedConfig.get_config_dict(name)
    if missing := sorted(loading["missing_keys"]):
        raise InputError(
            f"'{name}' lacks weights such as {missing[0]}, so it is no trained classifier; give it to "
            "`dwt-mec train` as --backbone, with a source"
        )
    unused = sorted(loading["unexpected_keys"])
    if strays := [key for key in unused if not OF_TRAINING.search(key) and ".pooler.dense." not in key]:
        raise InputError(
            f"'{type(model).__name__}' has no place for {listed(strays)} in '{name}', and without them the "
            "answers might not be the model's"
        )
    if own_code := [
        each for each in stored.get("architectures") or [] if not hasattr(transformers, each)
    ] or list(stored.get("auto_map", {}).values()):
        raise InputError(f"'{name}' is a {listed(own_code)}, whose code is its own and is never run here")
    if model.config.problem_type == "regression":
        raise InputError(f"'{name}' has the problem_type regression; bring a classifier")
    check_sound(model.state_dict(), name)
    return model, unused


def _of_processor(name: str, channels: int, given: Stated) -> Stated:
    """Each kind of processor reads its settings in its own way, so what it does is found by trying it."""
    from transformers import AutoImageProcessor

    with explaining(f"cannot run the image processor of '{name}'", "remove its file, and give the flags"):
        processor = AutoImageProcessor.from_pretrained(name, trust_remote_code=False)

        def prepared(pixels: np.ndarray) -> np.ndarray:
            picture = Image.fromarray(pixels.squeeze())
            return processor(picture, return_tensors="pt")["pixel_values"][0].double().numpy()

        colours = np.array([(0, 0, 0), (255, 255, 255), TRIAL_COLOUR], np.uint8)
        flat = [prepared(np.tile(each[:channels], (*TRIAL_SHAPES[0], 1))) for each in colours]
        size = size_of(*flat[0].shape[1:])
        black, white, colour = (each[:, each.shape[1] // 2, each.shape[2] // 2] for each in flat)
        trials = [
            (picture := patterns(1, (*shape, channels))[0], prepared(picture)) for shape in TRIAL_SHAPES
        ]

    def unscaled(values: np.ndarray) -> np.ndarray:
        """From the processor's values [..., C] back to pixels."""
        return 255 * (values - black) / (white - black)

    bgr = bool(unscaled(colour)[0] > unscaled(colour)[-1] + 1)
    order = slice(None, None, -1 if bgr else 1)
    if len(black) != channels or not np.allclose(unscaled(colour)[order], TRIAL_COLOUR[:channels], atol=0.1):
        raise InputError(f"the image processor of '{name}' scales pixels by no mean and deviation")
    mean, std = ((values / (white - black)).round(7).tolist() for values in (0 - black, 1))
    own = Stated(image_size=size, mean=mean, std=std, bgr=bgr)
    if given.resize:
        return own

    def gives(rule: Resize, pixels: np.ndarray, values: np.ndarray) -> bool:
        Image.fromarray(pixels.squeeze()).save(file := io.BytesIO(), "BMP")
        found = decode(file.getvalue(), PixelSpec(size, channels, resize=str(rule)))
        wanted = unscaled(values.transpose(1, 2, 0))[..., order]
        return found.shape == wanted.shape and np.allclose(found, wanted, atol=0.1)

    for rule in _rules(processor.to_dict(), size):
        if all(gives(rule, *trial) for trial in trials):
            return replace(own, resize=str(rule))
    raise InputError(
        f"the image processor of '{name}' resizes pictures in a way that no rule here has; give --resize "
        "and --image-size"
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
    """None for the library's placeholders."""
    if all(name == f"LABEL_{number}" for number, name in names.items()):
        return None
    return numbered_apart([str(names[number]) for number in sorted(names)])
