"""Run an fp16 file as a GPU would. ONNX Runtime's CPU provider computes it in float32, and hides overflow."""

from pathlib import Path

import numpy as np
import onnx
import onnxruntime
from onnx import TensorProto, helper, numpy_helper

from serve.model_card import INPUT
from serve.sessions import CPU

BATCH = 8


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
