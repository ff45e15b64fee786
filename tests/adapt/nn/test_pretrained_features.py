import pytest
import torch

from adapt.nn.backbones import Backbone
from adapt.nn.classifier import ModelConfig
from adapt.nn.networks import build

IMAGES = torch.rand(3, 3, 64, 64, generator=torch.Generator().manual_seed(0))


def cnn(name="test_resnet"):
    torch.manual_seed(0)
    backbone = Backbone(library="timm", name=name, image_size=64)
    return build(ModelConfig(backbone=backbone, classes=["a", "b"], sources=["s"], targets=["t"]))


@pytest.mark.parametrize(
    ("name", "width"), [("resnet18", 512 + 256), ("seresnet18", 512 + 256), ("resnet26", 2048 + 1024)]
)
def test_they_hold_the_last_two_stages(name, width):
    assert cnn(name).pretrained_features()(IMAGES).shape == (3, width)


def test_training_does_not_change_them():
    model = cnn()
    asked_late, before = model.pretrained_features(), model.pretrained_features()(IMAGES)
    for tensor in model.network.state_dict().values():
        tensor.mul_(1.5)
    assert torch.equal(asked_late(IMAGES), before)
    assert not torch.allclose(model.pretrained_features()(IMAGES), before, atol=1e-3)
