import copy
from collections import Counter

import numpy as np
import onnxruntime
import pytest
import timm
import torch
from torch import nn

from adapt import DomainWhitening, convert, split_batch
from adapt.nn.classifier import as_inputs
from adapt.nn.convert import measuring
from adapt.nn.whitening import whitening_layers
from export.folding import fold_whitening
from export.graph import to_graph

SMALL_DENSENET = {"growth_rate": 8, "block_config": (2, 2)}
NETWORKS = {
    "resnet18": {},
    "test_efficientnet": {},
    "mobilenetv2_035": {},
    "densenet121": SMALL_DENSENET,
}


class FromPixels(nn.Module):
    def __init__(self, network):
        super().__init__()
        self.network = network

    def forward(self, pixels):
        return (self.network(as_inputs(pixels)).softmax(1),)


def adapted(network, source, target):
    """Converted, with scales, shifts and statistics that differ by layer and by domain."""
    convert(network, source, whitened_layers=12)
    for layer in whitening_layers(network):
        nn.init.uniform_(layer.weight, 0.5, 1.5)
        nn.init.normal_(layer.bias, std=0.3)
    with torch.no_grad(), measuring(network, momentum=1.0), split_batch(network, (1, 1)):
        network(torch.cat([source, target]))
    return network.eval()


@pytest.mark.parametrize("name", NETWORKS)
def test_onnx_runtime_gives_the_trained_models_probabilities(name):
    torch.manual_seed(0)
    plain = timm.create_model(name, num_classes=5, **NETWORKS[name])
    pixels = torch.randint(100, 256, (16, 64, 64, 3), dtype=torch.uint8)
    target = pixels.permute(0, 3, 1, 2) / 255
    network = adapted(
        copy.deepcopy(plain), torch.rand(16, 1, 64, 64).repeat(1, 3, 1, 1) * torch.rand(16, 3, 1, 1), target
    )
    with torch.no_grad():
        wanted = network(target).softmax(1).numpy()
        with split_batch(network, (1, 0)):
            assert np.abs(network(target).softmax(1).numpy() - wanted).max() > 0.01

    fold_whitening(network, target[:2])
    model = to_graph(FromPixels(network), pixels, ["probabilities"])
    session = onnxruntime.InferenceSession(model.SerializeToString(), providers=["CPUExecutionProvider"])
    assert np.abs(session.run(None, {"image": pixels.numpy()})[0] - wanted).max() < 1e-4

    operators = Counter(node.op_type for node in model.graph.node)
    assert not [operator for operator in operators if "Norm" in operator]
    extra = operators["Conv"] - sum(isinstance(module, nn.Conv2d) for module in plain.modules())
    assert extra == 0 if name == "resnet18" else extra > 0


class Shortcut(nn.Module):
    """A pre-activation block: the convolution's output also bypasses the whitening."""

    def __init__(self):
        super().__init__()
        self.convolution, self.norm = nn.Conv2d(4, 8, 3), nn.BatchNorm2d(8)

    def forward(self, x):
        x = self.convolution(x)
        return x + self.norm(x)


@pytest.mark.parametrize(
    ("build", "convolutions"),
    [
        (lambda: nn.Sequential(nn.Conv2d(4, 8, 3, groups=2), nn.BatchNorm2d(8)), 1),
        (lambda: nn.Sequential(nn.Conv2d(4, 8, 3, groups=4), nn.BatchNorm2d(8)), 2),
        (lambda: nn.Sequential(nn.Conv2d(4, 8, 3), nn.ReLU(inplace=True), nn.BatchNorm2d(8)), 2),
        (lambda: nn.Sequential(timm.layers.StdConv2d(4, 8, 3), nn.BatchNorm2d(8)), 2),
        (lambda: nn.Sequential(nn.Flatten(), nn.Linear(144, 8), nn.BatchNorm1d(8)), 0),
        (Shortcut, 2),
    ],
)
def test_a_layer_folds_only_where_that_changes_nothing(build, convolutions):
    torch.manual_seed(0)
    source, target = torch.randn(32, 4, 6, 6), 2 * torch.rand(32, 4, 6, 6)
    network = adapted(build(), source, target)
    wanted = network(target)
    fold_whitening(network, target)
    torch.testing.assert_close(network(target), wanted, atol=1e-4, rtol=0)
    assert sum(isinstance(module, nn.Conv2d) for module in network.modules()) == convolutions
    assert not any(isinstance(module, DomainWhitening) for module in network.modules())
