import numpy as np
import pytest
import torch

from adapt.data.collection import collect
from adapt.data.domains import Domain
from adapt.data.rows import RowCache
from adapt.datasets import scan_images
from adapt.nn.backbones import Backbone
from adapt.nn.classifier import Blueprint, Classifier
from adapt.training import pretrained_features
from adapt.training.pretrained_features import PretrainedFeatures


def network_and_domain(shift, name="test_resnet"):
    torch.manual_seed(0)
    backbone = Backbone(library="timm", name=name, image_size=64)
    blueprint = Blueprint(backbone=backbone, classes=["a", "b"], sources=["s"], targets=["t"])
    images = collect(shift.target, scan_images(shift.target)[::10], blueprint.spec, RowCache())
    return Classifier(blueprint).network, Domain.split("t", 1, images, 0, seed=0)


@pytest.mark.parametrize(
    ("name", "width"), [("resnet18", 512 + 256), ("seresnet18", 512 + 256), ("resnet26", 2048 + 1024)]
)
def test_they_hold_the_last_two_stages(shift, name, width):
    network, domain = network_and_domain(shift, name)
    assert PretrainedFeatures(network).of(domain, np.arange(3)).shape == (3, width)


def test_training_does_not_change_them(shift):
    network, domain = network_and_domain(shift)
    asked_late, rows = PretrainedFeatures(network), np.arange(4)
    before = PretrainedFeatures(network).of(domain, rows)
    for tensor in network.state_dict().values():
        tensor.mul_(1.5)
    assert torch.equal(asked_late.of(domain, rows), before)
    assert not torch.allclose(PretrainedFeatures(network).of(domain, rows), before, atol=1e-3)


@pytest.mark.parametrize("most", [2, 100])
def test_each_row_gets_its_own_whatever_is_remembered(shift, monkeypatch, most):
    monkeypatch.setattr(pretrained_features, "MOST_REMEMBERED", most)
    network, domain = network_and_domain(shift)
    everything, seen = PretrainedFeatures(network).of(domain, np.arange(8)), PretrainedFeatures(network)
    for rows in ([5, 1, 3], [3, 7, 0, 5], [7, 0]):
        torch.testing.assert_close(seen.of(domain, np.array(rows)), everything[rows], atol=1e-4, rtol=0)
