"""Linear layers in int8, with a range for each token, so that no image depends on the others in its batch.

XW = p (X / p)W, where p is each token's largest magnitude. X / p lies in [-1, 1], so one fixed scale suits
it, and a runtime multiplies it in its ordinary integer kernels.
"""

from collections.abc import Collection

import numpy as np
from onnxscript import ir

from export.opencv import constant

TOKEN_LEVELS = 127
WEIGHT_LEVELS = 64  # seven bits cannot overflow the integer kernels of processors without VNNI
LEAST_PEAK = np.float32(1e-12)  # for a token or a column of zeros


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
