import numpy as np
import onnx
import onnxruntime
import pytest
import torch
import torch.nn.functional as F
from torch import nn

from adapt.errors import InputError
from export.graph import to_graph
from export.onnx import export_onnx

PIXELS = torch.randint(256, (3, 8, 8, 3), dtype=torch.uint8, generator=torch.Generator().manual_seed(0))
# What OpenCV 4.12 lacks, misreads, or runs for a batch of one alone. benchmarks.runtimes tries the real one.
NOT_FOR_OPENCV = {"Attention", "Gelu", "IsNaN", "Range", "HardSigmoid"}
NOT_FOR_OPENCV |= {"Shape", "Expand", "Tile", "Squeeze", "Unsqueeze"}


class Hybrid(nn.Module):
    """The parts of the usual backbones that opset 17 or OpenCV need spelled in another way."""

    def __init__(self):
        super().__init__()
        self.patches, self.pool = nn.Conv2d(3, 8, 4, 4), nn.AdaptiveAvgPool2d(1)
        self.token, self.probe = nn.Parameter(torch.randn(8)), nn.Parameter(torch.randn(1, 1, 8))
        self.attention = nn.MultiheadAttention(8, 2, batch_first=True)

    def forward(self, pixels):
        maps = self.patches(pixels.float().permute(0, 3, 1, 2) / 255)
        count = maps.shape[0]
        tokens = F.gelu(torch.cat([self.token.expand(count, 1, -1), maps.flatten(2).mT], 1))
        tokens = F.scaled_dot_product_attention(*[tokens[:, None]] * 3)[:, 0]
        pooled = self.attention(self.probe.repeat(count, 1, 1), tokens, tokens)[0][:, 0]
        channels_last = maps.permute(0, 2, 3, 1).contiguous().permute(0, 3, 1, 2)  # as ConvNeXt leaves them
        first, second, *rest = (pooled * F.hardsigmoid(self.pool(channels_last).flatten(1))).chunk(4, 1)
        return (torch.cat([first * second.amax(1, keepdim=True), *rest], 1).softmax(1),)


class Applying(nn.Module):
    def __init__(self, layer, dtype=torch.float32):
        super().__init__()
        self.layer, self.dtype = layer, dtype

    def forward(self, pixels):
        return (self.layer(pixels.to(self.dtype)),)


def test_opset_17_is_valid_plain_and_gives_the_same_answers():
    torch.manual_seed(0)
    module = Hybrid().eval().requires_grad_(False)
    (wanted,) = module(PIXELS)
    model = to_graph(module, PIXELS, ["probabilities"], 17)
    onnx.checker.check_model(model, full_check=True)
    assert (model.ir_version, [(each.domain, each.version) for each in model.opset_import]) == (8, [("", 17)])
    assert not NOT_FOR_OPENCV & {node.op_type for node in model.graph.node}
    weights = {each.name for each in model.graph.initializer}
    assert not [
        node for node in model.graph.node if node.op_type in ("Split", "Mul") and node.input[0] in weights
    ]
    session = onnxruntime.InferenceSession(model.SerializeToString(), providers=["CPUExecutionProvider"])
    np.testing.assert_allclose(session.run(None, {"image": PIXELS.numpy()})[0], wanted, atol=1e-6)


def test_an_operator_that_opset_17_lacks_is_named():
    shrink = Applying(lambda images: F.interpolate(images, (4, 2), mode="bicubic", antialias=True))
    with pytest.raises(InputError, match=r"uses Resize.*--opset 18"):
        to_graph(shrink, PIXELS, ["probabilities"], 17)


@pytest.mark.parametrize("opset", [16, 24])
def test_an_opset_out_of_range_is_refused(opset):
    with pytest.raises(InputError, match="from 17 to 23"):
        export_onnx("run", "model.onnx", opset=opset)


def test_weights_past_two_gigabytes_are_refused():
    table = nn.utils.skip_init(nn.Embedding, 2**26, 9)  # its pages are never touched, so they take no memory
    with pytest.raises(InputError, match=r"2\.2 GB.*smaller --backbone"):
        to_graph(Applying(table, torch.long), PIXELS, ["probabilities"])
