"""SmoothQuant (Xiao et al., ICML 2023): XW = (X / s)(sW), with a factor s for each channel of X.

A few channels of a transformer are far larger than the rest, and with one int8 range for all they would round
the others away. The factors move part of that difference into the weights.
"""

from collections import defaultdict

import numpy as np
import onnx
import onnxruntime
from onnx import helper, numpy_helper

from serve.model_card import INPUT
from serve.sessions import CPU

MIGRATION = 0.5  # the paper's α
MOST_IMAGES = 16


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
