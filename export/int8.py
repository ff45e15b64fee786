"""Write a float32 graph again in int8.

A few channels of a transformer are far larger than the rest, and would round the others away. SmoothQuant
(Xiao et al., ICML 2023) moves part of that difference into the weights: XW = (X / s)(sW), s for each channel.

Each token then gets its own range, so that no image depends on its batch: XW = p (X / p)W, where p is the
token's largest magnitude. X / p lies in [-1, 1], so it has one fixed scale, and runs in ordinary kernels.
"""

import contextlib
import io
import itertools
from collections import defaultdict
from collections.abc import Collection
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
from onnx import helper, numpy_helper
from onnxruntime import quantization
from onnxscript import ir, optimizer

from export.graph import only_for_extras, quietly
from export.opsets import constant
from serve.model_card import INPUT
from serve.sessions import CPU

CALIBRATION_BATCH = 8
MIGRATION = 0.5  # the paper's α
MOST_IMAGES = 16
TOKEN_LEVELS = 127
WEIGHT_LEVELS = 64  # seven bits cannot overflow the integer kernels of processors without VNNI
ACTIVATIONS = "Softmax", "Sigmoid"
LEAST_PEAK = np.float32(1e-12)  # for a token or a column of zeros


def to_int8(source: Path, destination: Path, pixels: np.ndarray) -> None:
    """Convolutions get fixed ranges, calibrated on `pixels`. Transformers find one for each token."""
    model = onnx.load(source)
    graph = model.graph
    kept = _answering(graph) + only_for_extras(graph)
    if _weight_count(graph, "MatMul") > _weight_count(graph, "Conv"):
        smooth(model, pixels)
        smoothed = ir.from_proto(model)
        quantise_per_token(smoothed.graph, kept)
        optimizer.remove_unused_nodes(smoothed)
        ir.save(smoothed, destination)
        return
    scaling_pixels = itertools.takewhile(lambda node: node.op_type != "Conv", graph.node)
    with quietly(), contextlib.redirect_stdout(io.StringIO()):
        quantization.quantize_static(
            source,
            destination,
            _Batches(pixels),
            activation_type=quantization.QuantType.QUInt8,
            weight_type=quantization.QuantType.QInt8,
            per_channel=True,
            reduce_range=True,  # seven bits cannot overflow the integer kernels of processors without VNNI
            nodes_to_exclude=[node.name for node in scaling_pixels] + kept,
            # The mean of the batches' extremes: one rare activation must not coarsen all the others.
            extra_options={"CalibMovingAverage": True},
        )


def _weight_count(graph: onnx.GraphProto, operator: str) -> int:
    sizes = {weights.name: int(np.prod(weights.dims)) for weights in graph.initializer}
    return sum(sizes.get(name, 0) for node in graph.node if node.op_type == operator for name in node.input)


def _answering(graph: onnx.GraphProto) -> list[str]:
    """The layers that give the answers: cheap, and sensitive to rounding."""
    outputs = {output.name for output in graph.output}
    outputs |= {
        node.input[0] for node in graph.node if node.output[0] in outputs and node.op_type in ACTIVATIONS
    }
    return [node.name for node in graph.node if node.output[0] in outputs]


class _Batches(quantization.CalibrationDataReader):
    def __init__(self, pixels: np.ndarray) -> None:
        size = min(CALIBRATION_BATCH, len(pixels))
        self._batches = (pixels[start : start + size] for start in range(0, len(pixels) - size + 1, size))

    def get_next(self) -> dict[str, np.ndarray] | None:
        batch = next(self._batches, None)
        return None if batch is None else {INPUT: batch}


def smooth(model: onnx.ModelProto, pixels: np.ndarray) -> None:
    """Rescale, in place, what each linear layer reads. The answers in float32 stay the same."""
    graph = model.graph
    matrices = {each.name: each for each in graph.initializer if len(each.dims) == 2}
    uses = [name for node in graph.node for name in node.input]
    readers = defaultdict(list)  # query, key and value read one input, and share its factors
    for node in graph.node:
        if node.op_type == "MatMul" and node.input[1] in matrices and uses.count(node.input[1]) == 1:
            readers[node.input[0]].append(node)

    for name, peaks in _channel_peaks(model, list(readers), pixels[:MOST_IMAGES]).items():
        stored = [matrices[node.input[1]] for node in readers[name]]
        weights = [numpy_helper.to_array(each) for each in stored]
        factors = _floored(peaks) ** MIGRATION / _floored(np.abs(np.hstack(weights)).max(1)) ** (
            1 - MIGRATION
        )
        for tensor, matrix in zip(stored, weights, strict=True):
            tensor.CopyFrom(numpy_helper.from_array(factors[:, None] * matrix, tensor.name))
        graph.initializer.append(numpy_helper.from_array(1 / factors, f"{name}.smoothing"))
        position = next(place for place, node in enumerate(graph.node) if node is readers[name][0])
        for node in readers[name]:
            node.input[0] = f"{name}.smoothed"
        graph.node.insert(
            position, helper.make_node("Mul", [name, f"{name}.smoothing"], [f"{name}.smoothed"])
        )


def _channel_peaks(model: onnx.ModelProto, names: list[str], pixels: np.ndarray) -> dict[str, np.ndarray]:
    """The largest magnitude in each channel of the named tensors."""
    count = len(model.graph.output)
    model.graph.output.extend(onnx.ValueInfoProto(name=name) for name in names)
    session = onnxruntime.InferenceSession(model.SerializeToString(), providers=[CPU])
    del model.graph.output[count:]
    peaks: dict[str, np.ndarray] = {}
    for image in pixels:
        for name, values in zip(names, session.run(names, {INPUT: image[None]}), strict=False):
            own = np.abs(values).reshape(-1, values.shape[-1]).max(0)
            peaks[name] = np.maximum(own, peaks.get(name, own))
    return peaks


def _floored(peaks: np.ndarray) -> np.ndarray:
    """A channel that these few images leave silent may speak in others, and must not be blown up."""
    return np.maximum(peaks, max(np.median(peaks) / 4, np.float32(1e-8)))


def quantise_per_token(graph: ir.Graph, kept: Collection[str]) -> None:
    """In place, but for the nodes named in `kept`. The float32 weights are left unused."""
    quantised: dict[ir.Value, tuple[ir.Value, ir.Value]] = {}  # query, key and value read the same tokens
    for node in list(graph):
        if node.name in kept or (weights := _weights(node)) is None:
            continue
        tape, (tokens, _, *bias) = ir.tape.Tape(), node.inputs
        assert tokens is not None
        if tokens not in quantised:
            quantised[tokens] = _int8_tokens(tape, graph, tokens)
        unit, peaks = quantised[tokens]
        product = tape.op("MatMul", [unit, _int8_weights(tape, graph, node.outputs[0], weights)])
        result = tape.op("Mul", [product, peaks])
        node.outputs[0].replace_all_uses_with(tape.op("Add", [result, *bias]) if bias else result)
        graph.insert_before(node, tape.nodes)


def _weights(node: ir.Node) -> np.ndarray | None:
    """[inputs, outputs], if the node is a plain linear layer."""
    if node.op_type not in ("MatMul", "Gemm") or (stored := node.inputs[1]) is None:
        return None
    given = node.attributes
    plain = given.get_float("alpha", 1) == given.get_float("beta", 1) == 1 and not given.get_int("transA")
    if not plain or stored.const_value is None or len(stored.const_value.shape) != 2:
        return None
    return stored.const_value.numpy().T if given.get_int("transB") else stored.const_value.numpy()


def _int8_tokens(tape: ir.tape.Tape, graph: ir.Graph, tokens: ir.Value) -> tuple[ir.Value, ir.Value]:
    """X / p, rounded, and p."""
    least = constant(graph, f"{tokens.name}.least", LEAST_PEAK)
    scale = constant(graph, f"{tokens.name}.scale", np.float32(1 / TOKEN_LEVELS))
    zero = constant(graph, f"{tokens.name}.zero", np.uint8(128))
    sizes = tape.op("Abs", [tokens])
    if graph.opset_imports[""] < 18:
        peaks = tape.op("ReduceMax", [sizes], {"axes": [-1]})
    else:
        peaks = tape.op("ReduceMax", [sizes, constant(graph, f"{tokens.name}.axes", [-1])])
    peaks = tape.op("Max", [peaks, least])
    integers = tape.op("QuantizeLinear", [tape.op("Div", [tokens, peaks]), scale, zero])
    return tape.op("DequantizeLinear", [integers, scale, zero]), peaks


def _int8_weights(tape: ir.tape.Tape, graph: ir.Graph, layer: ir.Value, weights: np.ndarray) -> ir.Value:
    scales = np.maximum(np.abs(weights).max(0), LEAST_PEAK) / WEIGHT_LEVELS
    parts = {
        "weights": np.rint(weights / scales).astype(np.int8),
        "scales": scales,
        "zeros": np.zeros(len(scales), np.int8),
    }
    stored = [constant(graph, f"{layer.name}.{part}", values) for part, values in parts.items()]
    return tape.op("DequantizeLinear", stored, {"axis": 1})
