"""Turn a PyTorch module that takes pixels into an ONNX graph with a free batch size."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import onnx
import torch
from torch import Tensor, nn

from serve.model_card import INPUT

OPSET = 20


def to_graph(module: nn.Module, pixels: Tensor, outputs: list[str]) -> onnx.ModelProto:
    """`outputs` names the module's first outputs; any others are dropped."""
    with quietly():
        program = torch.onnx.export(
            _FirstOutputs(module, len(outputs)).eval().to(memory_format=torch.contiguous_format),  # type: ignore[call-overload]
            (pixels[:1].repeat(2, 1, 1, 1),),  # an example of one would fix the batch size at one
            input_names=[INPUT],
            output_names=outputs,
            dynamic_shapes=({0: torch.export.Dim("N")},),
            opset_version=OPSET,
            verbose=False,
        )
    assert program is not None
    model = program.model_proto
    # The exporter's notes hold stack traces, with the paths of the machine that ran it.
    graph = model.graph
    for part in (graph, *graph.node, *graph.input, *graph.output, *graph.value_info, *graph.initializer):
        del part.metadata_props[:]
    return model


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


class _FirstOutputs(nn.Module):
    def __init__(self, module: nn.Module, count: int) -> None:
        super().__init__()
        self.module, self.count = module, count

    def forward(self, pixels: Tensor) -> tuple[Tensor, ...]:
        return self.module(pixels)[: self.count]
