"""A model of any shape, from its ONNX file or from a live module. A run keeps it whole, and only asks it."""

import copy
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from adapt.errors import InputError, explaining
from adapt.images import sides
from adapt.images.patterns import patterns
from adapt.nn.backbones import Backbone
from adapt.nn.importing.foreign import ForeignModel, Stated
from adapt.nn.importing.onnx_files import Wrapped, wrap
from adapt.nn.weight_files import session_of

TOLERANCE = 1e-3


def as_black_box(wrapped: Wrapped, name: str) -> ForeignModel:
    """Its logits are the features, and the head passes them on."""
    content, pixels, count = wrapped.model.SerializeToString(), wrapped.pixels, len(wrapped.classes)
    backbone = Backbone(
        library="onnx",
        name="onnx",
        image_size=pixels.size,
        channels=pixels.channels,
        mean=[0.0],
        std=[1.0],
        resize=pixels.resize,
        options={"size": len(content), "classes": count} | ({"sigmoids": True} if wrapped.thresholds else {}),
    )
    module = backbone.build()
    module.load_state_dict({"graph": torch.frombuffer(bytearray(content), dtype=torch.uint8)})
    head = torch.eye(count), torch.zeros(count)
    return ForeignModel(
        name, backbone, module, *head, wrapped.classes, pixels, wrapped.remarks, wrapped.thresholds
    )


@torch.no_grad()
def read_module(module: Any, given: Stated) -> ForeignModel:
    """The user's own object is left as it is."""
    name = type(module).__name__
    if not isinstance(module, nn.Module):
        raise InputError(f"the model is of type {name}; give a path, a name on the hub, or a torch.nn.Module")
    convolutions = [each for each in module.modules() if isinstance(each, nn.Conv2d)]
    is_grey = bool(convolutions) and convolutions[0].in_channels == 1
    pixels = given.over(Stated()).pixels(name, 1 if is_grey else 3)
    pictures = torch.from_numpy(patterns(4, (*sides(pixels.size), pixels.channels))) / 255
    images = ((pictures - torch.tensor(pixels.mean)) / torch.tensor(pixels.std)).permute(0, 3, 1, 2)
    images = images.contiguous().split(1)
    with explaining(f"PyTorch cannot export '{name}' to ONNX", "check image_size, or export it yourself"):
        own = _Logits(copy.deepcopy(module)).cpu().float().eval()
        with warnings.catch_warnings(action="ignore"):
            program = torch.onnx.export(own, images[:1], input_names=["images"], verbose=False)
        assert program is not None
        model = program.model_proto
        session = session_of(model.SerializeToString())
        for image in images:
            found = session.run(None, {"images": image.numpy()})
            wanted = torch.utils._pytree.tree_leaves(own(image))
            if not all(np.allclose(*pair, TOLERANCE, TOLERANCE) for pair in zip(found, wanted, strict=True)):
                raise ValueError("the export gives other answers")
    return as_black_box(wrap(model, Path(name), given), name)


class _Logits(nn.Module):
    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module = module

    def forward(self, images: Tensor) -> Any:
        output = self.module(images)
        return output.get("logits", output) if isinstance(output, dict) else output
