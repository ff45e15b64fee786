"""Write a graph for older runtimes. PyTorch exports opset 18 at the least, so 17 is made from that."""

from typing import Any

import numpy as np
import onnx
from numpy.typing import ArrayLike
from onnxscript import ir

from adapt.errors import InputError

# What opset 18 added to older operators, with the values that change nothing.
NEW_ATTRIBUTES = {"noop_with_empty_axes": 0, "antialias": 0, "keep_aspect_ratio_policy": "stretch"}


def lower_to_17(model: ir.Model) -> None:
    """In place. PyTorch's own attempt leaves the whole graph at 18 if it cannot lower one node."""
    for node in model.graph:
        if node.op_type == "ReduceSum":  # it has had its present form since opset 13
            continue
        for name, default in NEW_ATTRIBUTES.items():
            if name in node.attributes and node.attributes[name].value == default:
                del node.attributes[name]
        if node.op_type.startswith("Reduce"):
            axes = node.inputs[1] if len(node.inputs) > 1 else None
            if axes is not None and (numbers := ir.convenience.get_const_tensor(axes)) is not None:
                node.attributes["axes"] = ir.AttrInt64s("axes", numbers.numpy().ravel().tolist())
                node.resize_inputs(1)
        elif node.op_type == "Split":
            _sizes_as_input(node, model.graph)
        schema = onnx.defs.get_schema(node.op_type, 17) if onnx.defs.has(node.op_type, 17) else None
        if not schema or len(node.inputs) > schema.max_input or set(node.attributes) - set(schema.attributes):
            raise InputError(
                f"this backbone uses {node.op_type} in a way that opset 17 lacks; export it with --opset 18"
            )
    model.opset_imports[""] = 17


def _sizes_as_input(node: ir.Node, graph: ir.Graph) -> None:
    """Opset 17 has no smaller last part, unless it is told the sizes."""
    if node.attributes.pop("num_outputs", None) is None:
        return
    axis = node.attributes.get_int("axis", 0)
    sizes: list[Any] = [output.shape[axis] if output.shape else None for output in node.outputs]
    if all(isinstance(size, int) for size in sizes):
        node.resize_inputs(2)
        node.replace_input_with(1, constant(graph, f"{node.name}.sizes", sizes))


def suit_opencv(graph: ir.Graph) -> None:
    """Spell the graph so that OpenCV 4 reads it. Its answers stay the same."""
    for node in list(graph):
        weights = ir.convenience.get_const_tensor(node.inputs[0]) if node.inputs and node.inputs[0] else None
        if node.op_type == "Split" and weights is not None:
            _split_now(node, weights.numpy(), graph)
        elif node.op_type in ("Expand", "Tile") and weights is not None:
            _repeat_by_adding_zeros(node, weights.numpy(), graph)
        elif node.op_type in ("Squeeze", "Unsqueeze"):
            _as_reshape(node, graph)
        elif node.op_type == "Erf":
            _halve_last(node)
        elif node.op_type == "HardSigmoid":
            _as_clip(node, graph)


def constant(graph: ir.Graph, name: str, values: ArrayLike) -> ir.Value:
    tensor = ir.tensor(np.array(values, order="C"))
    graph.register_initializer(
        value := ir.val(name, tensor.dtype, list(np.shape(values)), const_value=tensor)
    )
    return value


def _split_now(node: ir.Node, weights: np.ndarray, graph: ir.Graph) -> None:
    """OpenCV cannot split weights, as `nn.MultiheadAttention` does."""
    axis, start = node.attributes.get_int("axis", 0), 0
    for output in node.outputs:
        assert output.shape is not None
        end = start + output.shape.numpy()[axis]
        part = weights.take(range(start, end), axis)
        output.replace_all_uses_with(constant(graph, f"{output.name}.part", part))
        start = end


def _as_reshape(node: ir.Node, graph: ir.Graph) -> None:
    """OpenCV turns these into a Reshape itself, but one for a batch of one."""
    shape = [size if isinstance(size, int) else -1 for size in node.outputs[0].shape or ()]
    if shape.count(-1) == 1:
        node.op_type = "Reshape"
        node.resize_inputs(2)
        node.replace_input_with(1, constant(graph, f"{node.name}.shape", shape))


def _halve_last(erf: ir.Node) -> None:
    """PyTorch writes GELU as x (½ (1 + erf)), on which OpenCV crashes. It looks for (x (1 + erf)) ½."""
    chain = [erf]
    while len(chain) < 4 and len(readers := chain[-1].successors()) == 1:
        chain += readers
    if [node.op_type for node in chain] != ["Erf", "Add", "Mul", "Mul"]:
        return
    _, add, first, second = chain
    (half, plus_one), (x, halved) = first.inputs, second.inputs
    if plus_one is add.outputs[0] and halved is first.outputs[0] and half and half.const_value is not None:
        first.replace_input_with(0, x)
        second.replace_input_with(0, halved)
        second.replace_input_with(1, half)


def _as_clip(node: ir.Node, graph: ir.Graph) -> None:
    """OpenCV takes any product with a HardSigmoid for a HardSwish, and so gets MobileNetV3 wrong."""
    alpha, beta = node.attributes.get_float("alpha", 0.2), node.attributes.get_float("beta", 0.5)
    slope, middle, low, high = (
        constant(graph, f"{node.outputs[0].name}.{place}", np.float32(number))
        for place, number in enumerate([alpha, beta, 0, 1])
    )
    tape = ir.tape.Tape()
    line = tape.op("Add", [tape.op("Mul", [node.inputs[0], slope]), middle])
    node.outputs[0].replace_all_uses_with(tape.op("Clip", [line, low, high]))
    graph.insert_before(node, tape.nodes)


def _repeat_by_adding_zeros(node: ir.Node, token: np.ndarray, graph: ir.Graph) -> None:
    """OpenCV reads the batch size in a Shape as 1, so a class token takes it from the images instead."""
    images, repeated, tape = graph.inputs[0], node.outputs[0], ir.tape.Tape()
    if not (images.shape and repeated.shape and token.dtype == np.float32):
        return
    token = np.array(token, ndmin=len(repeated.shape))
    if len(token) != 1 or list(repeated.shape) != [images.shape[0], *token.shape[1:]]:
        return
    (cast,) = images.consumers()

    def numbers(name: str, values: ArrayLike) -> ir.Value:
        return constant(graph, f"{repeated.name}.{name}", values)

    corner = [numbers("starts", [0, 0, 0]), numbers("ends", [1, 1, 1]), numbers("axes", [1, 2, 3])]
    pixel = tape.op("Slice", [cast.outputs[0], *corner])
    column = tape.op("Reshape", [pixel, numbers("shape", [-1] + [1] * (token.ndim - 1))])
    zeros = tape.op("Mul", [column, numbers("zero", np.float32(0))])
    repeated.replace_all_uses_with(tape.op("Add", [zeros, numbers("token", token)]))
    graph.insert_before(node, tape.nodes)
