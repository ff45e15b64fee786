"""Turn a PyTorch module that takes pixels into an ONNX graph with a free batch size."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import onnx
import torch
from onnxscript import ir, optimizer
from torch import Tensor, nn

from adapt.errors import InputError
from export.attention import (
    drop_empty_masks,
    has_plain_attention,
    in_plain_operators,
    with_separate_projections,
    without_attention_maps,
)
from export.opencv import suit_opencv
from export.opsets import declare_oldest_format, lower_to_17
from serve.model_card import HEAT_MAP, INPUT, NOVELTY, PROBABILITIES, SIGNATURE

# CUDA gets the kernels of a new opset late, so only a graph that gains by it takes the newer one.
OPSET, OPSET_WITH_ATTENTION = 20, 23
MOST_WEIGHT_BYTES = 2**31 - 2**24  # the most that protobuf encodes, less room for the nodes


def to_graph(
    module: nn.Module, pixels: Tensor, outputs: list[str], opset: int | None = None
) -> onnx.ModelProto:
    """`outputs` names those to keep, of what a predictor returns. Any heat map is the module's last."""
    module = _SomeOutputs(module, outputs).eval().to(memory_format=torch.contiguous_format)  # type: ignore[call-overload]
    without_attention_maps(module)
    with_separate_projections(module)
    _with_channels_first(module)
    plain = has_plain_attention(module, pixels)
    opset = opset or (OPSET_WITH_ATTENTION if plain else OPSET)
    spelled_out: dict[Any, Any] = {torch.ops.aten.scaled_dot_product_attention.default: in_plain_operators}
    with quietly():
        program = torch.onnx.export(
            module,
            (pixels[:1].repeat(2, 1, 1, 1),),  # an example of one would fix the batch size at one
            input_names=[INPUT],
            output_names=outputs,
            dynamic_shapes=({0: torch.export.Dim("N")},),
            opset_version=max(opset, 18),
            custom_translation_table=spelled_out if plain and opset < OPSET_WITH_ATTENTION else None,
            verbose=False,
        )
    assert program is not None
    _cast_first(program.model.graph)
    drop_empty_masks(program.model.graph)
    if opset == 17:
        suit_opencv(program.model.graph)
        optimizer.remove_unused_nodes(program.model)
        lower_to_17(program.model)
    declare_oldest_format(program.model)
    optimizer.remove_unused_nodes(program.model)
    _check_size(program.model.graph)
    model = program.model_proto
    # The exporter's notes hold stack traces, with the paths of the machine that ran it.
    graph = model.graph
    for part in (graph, *graph.node, *graph.input, *graph.output, *graph.value_info, *graph.initializer):
        del part.metadata_props[:]
    return model


def _check_size(graph: ir.Graph) -> None:
    size = sum(
        each.const_value.nbytes for each in graph.initializers.values() if each.const_value is not None
    )
    if size > MOST_WEIGHT_BYTES:
        raise InputError(
            f"this model's weights take {size / 2**30:.1f} GB in float32, which every export starts from, "
            "and one ONNX file holds under 2 GB; train again with a smaller --backbone, to which this run "
            "can be the --teacher"
        )


def _with_channels_first(module: nn.Module) -> None:
    """ONNX has no memory layouts, but pooling in the pixels' layout would export as index arithmetic."""
    for layer in module.modules():
        if isinstance(layer, nn.Conv2d | nn.AdaptiveAvgPool2d):
            layer.register_forward_pre_hook(lambda _, args: (args[0].contiguous(), *args[1:]))


def _cast_first(graph: ir.Graph) -> None:
    """TensorRT takes uint8 only into a Cast, so the batch size is read from the Cast's result too."""
    readers = list(graph.inputs[0].uses())
    (cast,) = (node for node, _ in readers if node.op_type == "Cast")
    for node, position in readers:
        if node is not cast:
            node.replace_input_with(position, cast.outputs[0])
    graph.sort()


@contextmanager
def quietly() -> Iterator[None]:
    """The exporter and the quantiser warn about their own insides, which a user can do nothing about."""
    before = logging.root.manager.disable
    logging.disable(logging.WARNING)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        logging.disable(before)


class _SomeOutputs(nn.Module):
    def __init__(self, module: nn.Module, names: list[str]) -> None:
        super().__init__()
        self.module, self.names = module, names

    def forward(self, pixels: Tensor) -> tuple[Tensor, ...]:
        every = self.module(pixels)
        outputs = dict(zip((PROBABILITIES, SIGNATURE, NOVELTY), every, strict=False)) | {HEAT_MAP: every[-1]}
        return tuple(outputs[name] for name in self.names)
