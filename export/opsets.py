"""Write a graph for older runtimes. PyTorch exports opset 18 at the least, so 17 is made from that."""

from typing import Any

import onnx
from onnxscript import ir

from adapt.errors import InputError
from export.opencv import constant

# What opset 18 added to older operators, with the values that change nothing.
NEW_ATTRIBUTES = {"noop_with_empty_axes": 0, "antialias": 0, "keep_aspect_ratio_policy": "stretch"}


def declare_oldest_format(model: ir.Model) -> None:
    """A runtime refuses a file format newer than its own, even if it knows every operator."""
    opset = onnx.helper.make_opsetid("", model.opset_imports[""])
    model.ir_version = min(model.ir_version, onnx.helper.find_min_ir_version_for([opset]))


def lower_to_17(model: ir.Model) -> None:
    """In place. PyTorch's own attempt leaves the whole graph at 18 if it cannot lower one node."""
    for node in model.graph:
        if node.op_type == "ReduceSum":  # it has had its present form since opset 13
            continue
        for name, default in NEW_ATTRIBUTES.items():
            if name in node.attributes and node.attributes[name].value == default:
                del node.attributes[name]
        if node.op_type.startswith("Reduce"):
            _axes_as_attribute(node)
        elif node.op_type == "Split":
            _sizes_as_input(node, model.graph)
        _check_in_17(node)
    model.opset_imports[""] = 17


def _axes_as_attribute(node: ir.Node) -> None:
    axes = node.inputs[1] if len(node.inputs) > 1 else None
    if axes is not None and (numbers := ir.convenience.get_const_tensor(axes)) is not None:
        node.attributes["axes"] = ir.AttrInt64s("axes", numbers.numpy().ravel().tolist())
        node.resize_inputs(1)


def _sizes_as_input(node: ir.Node, graph: ir.Graph) -> None:
    """Opset 17 has no smaller last part, unless it is told the sizes."""
    if node.attributes.pop("num_outputs", None) is None:
        return
    axis = node.attributes.get_int("axis", 0)
    sizes: list[Any] = [output.shape[axis] if output.shape else None for output in node.outputs]
    if all(isinstance(size, int) for size in sizes):
        node.resize_inputs(2)
        node.replace_input_with(1, constant(graph, f"{node.name}.sizes", sizes))


def _check_in_17(node: ir.Node) -> None:
    schema = onnx.defs.get_schema(node.op_type, 17) if onnx.defs.has(node.op_type, 17) else None
    if not schema or len(node.inputs) > schema.max_input or set(node.attributes) - set(schema.attributes):
        raise InputError(
            f"this backbone uses {node.op_type} in a way that opset 17 lacks; export it with --opset 18"
        )
