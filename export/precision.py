"""Write a float32 graph again in fewer bits."""

import contextlib
import io
import itertools
from pathlib import Path

import numpy as np
import onnx
from onnxruntime import quantization
from onnxruntime.transformers.float16 import convert_float_to_float16
from onnxscript import ir, optimizer

from export.graph import quietly
from export.opencv import constant
from export.per_token import quantise_per_token
from export.smoothing import smooth
from serve.model_card import HEAT_MAP, INPUT, NOVELTY

CALIBRATION_BATCH = 8


def to_fp16(source: Path, destination: Path) -> None:
    """The input and the outputs keep their types. Softmax, novelty and heat are computed in float32."""
    full = onnx.load(source)
    kept = {"op_block_list": ["Softmax"], "node_block_list": _only_for_extras(full.graph)}
    with quietly():
        model = ir.from_proto(convert_float_to_float16(full, keep_io_types=True, **kept))
    model.graph.sort()
    _skip_round_trips(model.graph)
    _flatten_transposed_tokens(model.graph)
    optimizer.remove_unused_nodes(model)
    ir.save(model, destination)


def to_int8(source: Path, destination: Path, pixels: np.ndarray) -> None:
    """Convolutions get fixed ranges, calibrated on `pixels`. Transformers find one for each token."""
    model = onnx.load(source)
    graph = model.graph
    kept = _answering(graph) + _only_for_extras(graph)
    if _weight_count(graph, "MatMul") > _weight_count(graph, "Conv"):
        smooth(model, pixels)
        smoothed = ir.from_proto(model)
        quantise_per_token(smoothed.graph, kept)
        optimizer.remove_unused_nodes(smoothed)
        ir.save(smoothed, destination)
        return
    with quietly(), contextlib.redirect_stdout(io.StringIO()):
        quantization.quantize_static(
            source,
            destination,
            _Batches(pixels),
            activation_type=quantization.QuantType.QUInt8,
            weight_type=quantization.QuantType.QInt8,
            per_channel=True,
            reduce_range=True,  # seven bits cannot overflow the integer kernels of processors without VNNI
            nodes_to_exclude=_scaling_pixels(graph) + kept,
            # The mean of the batches' extremes: one rare activation must not coarsen all the others.
            extra_options={"CalibMovingAverage": True},
        )


def _flatten_transposed_tokens(graph: ir.Graph) -> None:
    """Give a linear layer that reads a Transpose, as those of `nn.MultiheadAttention` do, a plain matrix.

    On a CPU, ONNX Runtime puts a Cast between the two, and swaps it with the Transpose to fuse that into the
    MatMul. If the factors differ in rank it gives up halfway, and its next pass crashes on the new nodes.
    """
    for node in list(graph):
        if node.op_type != "MatMul":
            continue
        (tokens, weights), product = node.inputs, node.outputs[0]
        assert tokens is not None and weights is not None
        if not ((source := tokens.producer()) and source.op_type == "Transpose"):
            continue
        if not (weights.shape and product.shape and len(weights.shape) == 2 < len(product.shape)):
            continue
        sizes = [size if isinstance(size, int) else -1 for size in product.shape]
        tape, rows = ir.tape.Tape(), constant(graph, f"{product.name}.rows", [-1, weights.shape.numpy()[0]])
        flat = tape.op("MatMul", [tape.op("Reshape", [tokens, rows]), weights])
        graph.insert_before(node, tape.nodes)
        node.op_type = "Reshape"
        node.replace_input_with(0, flat)
        node.replace_input_with(1, constant(graph, f"{product.name}.shape", sizes))


def _skip_round_trips(graph: ir.Graph) -> None:
    """The converter casts to fp16 and back between two nodes that it keeps in float32."""
    for node in graph:
        down = node.inputs[0].producer() if node.op_type == "Cast" and node.inputs[0] else None
        source = down.inputs[0] if down is not None and down.op_type == "Cast" else None
        if source is not None and source.dtype == node.outputs[0].dtype == ir.DataType.FLOAT:
            node.replace_input_with(0, source)
            node.op_type = "Identity"
            node.attributes.clear()


def _weight_count(graph: onnx.GraphProto, operator: str) -> int:
    sizes = {weights.name: int(np.prod(weights.dims)) for weights in graph.initializer}
    return sum(sizes.get(name, 0) for node in graph.node if node.op_type == operator for name in node.input)


def _scaling_pixels(graph: onnx.GraphProto) -> list[str]:
    return [node.name for node in itertools.takewhile(lambda node: node.op_type != "Conv", graph.node)]


def _answering(graph: onnx.GraphProto) -> list[str]:
    """The layers that give the answers: cheap, and sensitive to rounding."""
    outputs = {output.name for output in graph.output}
    outputs |= {
        node.input[0] for node in graph.node if node.output[0] in outputs and node.op_type == "Softmax"
    }
    return [node.name for node in graph.node if node.output[0] in outputs]


def _only_for_extras(graph: onnx.GraphProto) -> list[str]:
    """Novelty and heat are small differences of large sums, and novel images lie outside any range."""
    needed, others = {output.name for output in graph.output} - {NOVELTY, HEAT_MAP}, []
    for node in reversed(graph.node):
        if needed.isdisjoint(node.output):
            others.append(node.name)
        else:
            needed.update(node.input)
    return others


class _Batches(quantization.CalibrationDataReader):
    def __init__(self, pixels: np.ndarray) -> None:
        size = min(CALIBRATION_BATCH, len(pixels))
        self._batches = (pixels[start : start + size] for start in range(0, len(pixels) - size + 1, size))

    def get_next(self) -> dict[str, np.ndarray] | None:
        batch = next(self._batches, None)
        return None if batch is None else {INPUT: batch}
