"""Write a float32 graph again in fewer bits."""

import contextlib
import io
from pathlib import Path

import numpy as np
import onnx
from onnxruntime import quantization
from onnxruntime.transformers.float16 import convert_float_to_float16
from onnxscript import ir, optimizer

from export.graph import quietly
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
    optimizer.remove_unused_nodes(model)
    ir.save(model, destination)


def to_int8(source: Path, destination: Path, pixels: np.ndarray) -> None:
    """Convolutions get fixed ranges, calibrated on `pixels`. Transformers find theirs on each call."""
    model = onnx.load(source)
    graph = model.graph
    # Weights of seven bits cannot overflow the integer kernels of processors without VNNI.
    weights = {"per_channel": True, "reduce_range": True, "weight_type": quantization.QuantType.QInt8}
    with quietly(), contextlib.redirect_stdout(io.StringIO()):
        if _weight_count(graph, "MatMul") > _weight_count(graph, "Conv"):
            smooth(model, pixels)
            quantization.quantize_dynamic(
                model,
                destination,
                op_types_to_quantize=["MatMul"],
                nodes_to_exclude=_only_for_extras(graph),
                **weights,
            )
        else:
            quantization.quantize_static(
                source,
                destination,
                _Batches(pixels),
                activation_type=quantization.QuantType.QUInt8,
                nodes_to_exclude=_kept_in_float(graph) + _only_for_extras(graph),
                # The mean of the batches' extremes: one rare activation must not coarsen all the others.
                extra_options={"CalibMovingAverage": True},
                **weights,
            )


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


def _kept_in_float(graph: onnx.GraphProto) -> list[str]:
    """The scaling of the pixels, and the layers that give the answers: cheap, and sensitive to rounding."""
    nodes, outputs = list(graph.node), {output.name for output in graph.output}
    first = next(position for position, node in enumerate(nodes) if node.op_type == "Conv")
    outputs |= {
        name
        for node in nodes
        if node.output[0] in outputs and node.op_type == "Softmax"
        for name in node.input
    }
    return [node.name for position, node in enumerate(nodes) if position < first or node.output[0] in outputs]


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
