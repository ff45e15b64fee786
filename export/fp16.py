"""Write a float32 graph again in fp16, and run that as a GPU would.

ONNX Runtime's CPU provider computes an fp16 file in float32, and so hides overflow.
"""

from pathlib import Path

import numpy as np
import onnx
import onnxruntime
from onnx import TensorProto, helper, numpy_helper
from onnxruntime.transformers.float16 import convert_float_to_float16
from onnxscript import ir, optimizer

from export.graph import only_for_extras, quietly
from export.opsets import constant
from serve.model_card import INPUT, PROBABILITIES
from serve.sessions import CPU

BATCH = 8


def to_fp16(source: Path, destination: Path) -> None:
    """The input and the outputs keep their types. Probabilities, novelty and heat are computed in float32."""
    full = onnx.load(source)
    sigmoid = [
        node.name for node in full.graph.node if (node.op_type, *node.output) == ("Sigmoid", PROBABILITIES)
    ]
    kept = {"op_block_list": ["Softmax"], "node_block_list": only_for_extras(full.graph) + sigmoid}
    with quietly():
        model = ir.from_proto(convert_float_to_float16(full, keep_io_types=True, **kept))
    model.graph.sort()
    _skip_round_trips(model.graph)
    _flatten_transposed_tokens(model.graph)
    optimizer.remove_unused_nodes(model)
    ir.save(model, destination)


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


def run_in_fp16(path: Path, pixels: np.ndarray) -> list[np.ndarray]:
    """The file's outputs, when the result of each of its fp16 nodes is rounded to fp16."""
    model = onnx.load(path)
    _round_in_float32(model.graph)
    options = onnxruntime.SessionOptions()
    # The optimiser may drop a pair of casts as useless.
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
    session = onnxruntime.InferenceSession(model.SerializeToString(), options, providers=[CPU])
    runs = [session.run(None, {INPUT: pixels[at : at + BATCH]}) for at in range(0, len(pixels), BATCH)]
    return [np.concatenate(parts) for parts in zip(*runs, strict=True)]


def _round_in_float32(graph: onnx.GraphProto) -> None:
    """Make every fp16 value a float32 one, which passes through fp16 on its way out of its node."""
    halves = {
        each.name for each in graph.value_info if each.type.tensor_type.elem_type == TensorProto.FLOAT16
    }
    del graph.value_info[:]
    for tensor in (*graph.initializer, *(attribute.t for node in graph.node for attribute in node.attribute)):
        if tensor.data_type == TensorProto.FLOAT16:
            tensor.CopyFrom(numpy_helper.from_array(numpy_helper.to_array(tensor).astype("f4"), tensor.name))
    nodes = []
    for node in graph.node:
        nodes.append(node)
        for attribute in node.attribute:
            if (node.op_type, attribute.name, attribute.i) == ("Cast", "to", TensorProto.FLOAT16):
                attribute.i = TensorProto.FLOAT
        for position, name in enumerate(node.output):
            if name in halves:
                node.output[position] = f"{name}.exact"
                nodes.append(
                    helper.make_node("Cast", [f"{name}.exact"], [f"{name}.half"], to=TensorProto.FLOAT16)
                )
                nodes.append(helper.make_node("Cast", [f"{name}.half"], [name], to=TensorProto.FLOAT))
    del graph.node[:]
    graph.node.extend(nodes)
