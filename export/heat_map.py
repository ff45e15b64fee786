"""The model that is exported: a predictor, and after its outputs the heat map of the label that it gives."""

import numpy as np
import onnx
import torch
from torch import Tensor, nn

from adapt.nn.heat_maps import HeatMap
from adapt.nn.tracing import Trace

THRESHOLDS = "claim_thresholds"


class WithHeatMap(nn.Module):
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


def set_claim_thresholds(graph: onnx.GraphProto, thresholds: np.ndarray) -> None:
    """They are final only once the file has answered, in its own precision."""
    for tensor in graph.initializer:
        if tensor.name.endswith(THRESHOLDS):
            tensor.CopyFrom(onnx.numpy_helper.from_array(thresholds.astype(np.float32), tensor.name))
