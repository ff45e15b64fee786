"""--any-size: put `adapt.images.resizing.Resize` in front of a graph, as ONNX operators on uint8."""

from typing import Any

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

from adapt.images import PixelSpec
from adapt.images.resizing import Resize, sides
from serve.model_card import INPUT, PREPARED

# Pillow's filters. It leaves out what lies beyond the edge, and weighs the rest up.
SMOOTH = {"antialias": 1, "exclude_outside": 1}
FILTERS: dict[str, dict[str, Any]] = {
    "bicubic": {"mode": "cubic", "cubic_coeff_a": -0.5, **SMOOTH},
    "bilinear": {"mode": "linear", **SMOOTH},
    "nearest": {"mode": "nearest", "nearest_mode": "round_prefer_ceil"},
}


def add_resize(graph: onnx.GraphProto, spec: PixelSpec) -> None:
    """In place. The input's height and width become free."""
    op, rule, size = _Builder(graph), spec.rule, sides(spec.size)
    frame = sides(rule.frame or spec.size)
    scaled = op.constant(frame) if rule.mode == "stretch" else _scaled(op, rule, frame)
    if rule.frame:
        # An input that is also a constant is optional.
        graph.input.append(helper.make_tensor_value_info(PREPARED, TensorProto.BOOL, []))
        graph.initializer.append(numpy_helper.from_array(np.array(False), PREPARED))
        scaled = op("Where", PREPARED, size, scaled)
    planes = op("Transpose", INPUT, perm=[0, 3, 1, 2])
    sizes = op("Concat", op("Shape", planes, end=2), scaled, axis=0)
    pixels = op("Transpose", op("Resize", planes, "", "", sizes, **FILTERS[rule.filter]), perm=[0, 2, 3, 1])
    if rule.mode != "stretch" or rule.frame:
        pixels = _centred(op, rule, pixels, op("Sub", size, scaled))

    for node in graph.node:
        node.input[:] = [pixels if name == INPUT else name for name in node.input]
    for position, node in enumerate(op.nodes):
        graph.node.insert(position, node)
    graph.value_info.append(helper.make_tensor_value_info(pixels, TensorProto.UINT8, ["N", *spec.shape]))
    _, height, width, _ = graph.input[0].type.tensor_type.shape.dim
    height.dim_param, width.dim_param = "H", "W"


def _scaled(op: "_Builder", rule: Resize, frame: tuple[int, int]) -> str:
    """The height and the width at which a picture covers the frame, or fits inside it."""
    own = op("Shape", INPUT, start=1, end=3)
    if rule.mode == "crop" and frame[0] == frame[1]:
        return op("Div", op("Mul", own, frame), op("ReduceMin", own))
    exact = op("Cast", own, to=TensorProto.DOUBLE)
    ratio = op("ReduceMin" if rule.mode == "crop" else "ReduceMax", op("Div", exact, np.array(frame, float)))
    return op("Cast", op("Max", op("Round", op("Div", exact, ratio)), 1.0), to=TensorProto.INT64)


def _centred(op: "_Builder", rule: Resize, pixels: str, spare: str) -> str:
    """Negative padding crops."""
    half = op("Div", op("Cast", spare, to=TensorProto.DOUBLE), 2.0)
    if rule.library == "torchvision":
        half = op("Where", op("Less", half, 0.0), op("Round", half), half)
    before = op("Cast", half, to=TensorProto.INT64)
    return op("Pad", pixels, op("Concat", [0], before, [0, 0], op("Sub", spare, before), [0], axis=0))


class _Builder:
    """Makes a node, and gives the name of its result. An input that is no name becomes a constant."""

    def __init__(self, graph: onnx.GraphProto) -> None:
        self.graph, self.nodes = graph, list[onnx.NodeProto]()

    def __call__(self, operator: str, *inputs: Any, **attributes: Any) -> str:
        names = [each if isinstance(each, str) else self.constant(each) for each in inputs]
        name = f"resize.{operator}.{len(self.nodes)}"
        self.nodes.append(helper.make_node(operator, names, [name], name, **attributes))
        return name

    def constant(self, values: Any) -> str:
        name = f"resize.constant.{len(self.graph.initializer)}"
        self.graph.initializer.append(numpy_helper.from_array(np.array(values), name))
        return name
