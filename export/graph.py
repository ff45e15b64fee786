"""Turn a PyTorch module that takes pixels into an ONNX graph with a free batch size.

Attention becomes ONNX's one Attention operator, which the CPU, CUDA and TensorRT providers run fused.
"""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import onnx
import torch
import torch.nn.functional as F
from onnxscript import ir, opset18, optimizer
from torch import Tensor, nn

from adapt.errors import InputError
from adapt.nn.cpu import Replacing
from adapt.nn.heat_maps import HeatMap, Trace
from export.opsets import lower_to_17, suit_opencv
from serve.model_card import HEAT_MAP, INPUT, NOVELTY, PROBABILITIES, SIGNATURE

# CUDA gets the kernels of a new opset late, so only a graph that gains by it takes the newer one.
OPSET, OPSET_WITH_ATTENTION = 20, 23
MOST_WEIGHT_BYTES = 2**31 - 2**24  # the most that protobuf encodes, less room for the nodes
MASK = 3  # its place among the inputs of Attention
THRESHOLDS = "claim_thresholds"


def to_graph(
    module: nn.Module, pixels: Tensor, outputs: list[str], opset: int | None = None
) -> onnx.ModelProto:
    """`outputs` names those to keep, of what a predictor returns. Any heat map is the module's last."""
    module = _SomeOutputs(module, outputs).eval().to(memory_format=torch.contiguous_format)  # type: ignore[call-overload]
    _suit_layers(module)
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
    optimizer.remove_unused_nodes(program.model)
    stored = program.model.graph.initializers.values()
    size = sum(each.const_value.nbytes for each in stored if each.const_value is not None)
    if size > MOST_WEIGHT_BYTES:
        raise InputError(
            f"this model's weights take {size / 2**30:.1f} GB in float32, which every export starts from, "
            "and one ONNX file holds under 2 GB; train again with a smaller --backbone, to which this run "
            "can be the --teacher"
        )
    model = program.model_proto
    # A runtime refuses a file format newer than its own, even if it knows every operator.
    standard = [each for each in model.opset_import if not each.domain]
    model.ir_version = min(model.ir_version, onnx.helper.find_min_ir_version_for(standard))
    # The exporter's notes hold stack traces, with the paths of the machine that ran it.
    graph = model.graph
    for part in (graph, *graph.node, *graph.input, *graph.output, *graph.value_info, *graph.initializer):
        del part.metadata_props[:]
    return model


def only_for_extras(graph: onnx.GraphProto) -> list[str]:
    """Novelty and heat are small differences of large sums, and novel images lie outside any range."""
    needed, others = {output.name for output in graph.output} - {NOVELTY, HEAT_MAP}, []
    for node in reversed(graph.node):
        if needed.isdisjoint(node.output):
            others.append(node.name)
        else:
            needed.update(node.input)
    return others


def _suit_layers(module: nn.Module) -> None:
    for layer in module.modules():
        if isinstance(layer, nn.Conv2d | nn.AdaptiveAvgPool2d):
            # ONNX has no memory layouts, but pooling in the pixels' layout would export as index arithmetic.
            layer.register_forward_pre_hook(lambda _, args: (args[0].contiguous(), *args[1:]))
        elif isinstance(layer, nn.MultiheadAttention):
            # As in SigLIP's pooling. It is fused only if nobody asks for its map.
            layer.register_forward_pre_hook(
                lambda _, args, kwargs: (args, kwargs | {"need_weights": False}), with_kwargs=True
            )
            if layer._qkv_same_embed_dim:  # one matrix, cut up on each call, would hide its weights from int8
                parts = (nn.Parameter(part.clone(), False) for part in layer.in_proj_weight.detach().chunk(3))
                layer.q_proj_weight, layer.k_proj_weight, layer.v_proj_weight = parts
                layer._qkv_same_embed_dim = False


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


@torch.no_grad()
def has_plain_attention(module: nn.Module, pixels: Tensor) -> bool:
    """Whether it attends, and always over [N, heads, tokens, D] with no mask, as fused kernels want."""
    plain = []

    def attend(query: Any, key: Any, value: Any, attn_mask: Any = None, *more: Any, **kw: Any) -> Any:
        special = kw.get("is_causal") or kw.get("enable_gqa")
        plain.append(query.ndim == 4 and attn_mask is None and not special)
        return F.scaled_dot_product_attention(query, key, value, attn_mask, *more, **kw)

    with Replacing({F.scaled_dot_product_attention: attend}):
        module(pixels[:1])
    return bool(plain) and all(plain)


def in_plain_operators(
    query: Any,
    key: Any,
    value: Any,
    attn_mask: Any = None,
    dropout_p: float = 0,
    is_causal: bool = False,
    scale: float | None = None,
    enable_gqa: bool = False,
) -> Any:
    """Plain attention for runtimes without the operator. PyTorch's version has nodes that OpenCV lacks."""
    op: Any = opset18
    scaled = op.Mul(query, op.Constant(value_float=query.shape[-1] ** -0.5 if scale is None else scale))
    scores = op.MatMul(scaled, op.Transpose(key, perm=[0, 1, 3, 2]))
    return op.MatMul(op.Softmax(scores, axis=3), value)


def drop_empty_masks(graph: ir.Graph) -> None:
    """While it is exported, transformers adds a mask that hides nothing, and rules out flash attention."""
    for node in graph:
        mask = node.inputs[MASK] if node.op_type == "Attention" and len(node.inputs) > MASK else None
        if mask is not None and _is_all_true(mask):
            node.resize_inputs(MASK)


def _is_all_true(value: Any) -> bool:
    if (node := value.producer()) and node.op_type == "Expand":
        return _is_all_true(node.inputs[0])
    constant = value.const_value
    return constant is not None and constant.dtype == ir.DataType.BOOL and bool(constant.numpy().all())


class WithHeatMap(nn.Module):
    """A predictor, and after its outputs the heat map of the label that it gives."""

    claim_thresholds: Tensor | None  # [classes], as `ReviewRule` has them

    def __init__(self, predictor: nn.Module, heat_map: HeatMap, thresholds: np.ndarray | None) -> None:
        super().__init__()
        self.predictor, self.heat_map = predictor, heat_map
        self.register_buffer(THRESHOLDS, None if thresholds is None else torch.tensor(thresholds).float())

    def forward(self, pixels: Tensor) -> tuple[Tensor, ...]:
        trace = Trace(self.predictor, pixels, self.heat_map.traced)
        scores = trace.outputs[0]
        if self.claim_thresholds is not None:
            scores = scores + (scores >= self.claim_thresholds).float()
        return *trace.outputs, self.heat_map(trace, scores.argmax(1))


class WithEveryHeatMap(nn.Module):
    """A predictor, and after its outputs the heat map of each class."""

    def __init__(self, predictor: nn.Module, heat_map: HeatMap) -> None:
        super().__init__()
        self.predictor, self.heat_map = predictor, heat_map

    def forward(self, pixels: Tensor) -> tuple[Tensor, ...]:
        trace = Trace(self.predictor, pixels, self.heat_map.traced)
        return *trace.outputs, self.heat_map.of_every_class(trace)


def set_claim_thresholds(graph: onnx.GraphProto, thresholds: np.ndarray) -> None:
    """They are final only once the file has answered, in its own precision."""
    for tensor in graph.initializer:
        if tensor.name.endswith(THRESHOLDS):
            tensor.CopyFrom(onnx.numpy_helper.from_array(thresholds.astype(np.float32), tensor.name))
