import copy

import pytest
import timm
import torch
import torchvision
from torch import nn

from adapt import convert, split_batch
from adapt.nn.convert import anchor, colour_like
from adapt.nn.whitening import whitening_layers

NETWORKS = {
    "pretrained resnet, with dead channels": lambda: timm.create_model("resnet18.a1_in1k", pretrained=True),
    "efficientnet, with activations inside its norms": lambda: timm.create_model("test_efficientnet"),
    "torchvision's shufflenet, with odd widths": lambda: torchvision.models.shufflenet_v2_x1_0(),
}


def images(seed):
    coarse = torch.randn(8, 3, 16, 16, generator=torch.Generator().manual_seed(seed))
    return nn.functional.interpolate(coarse, 64, mode="bilinear")


@pytest.mark.parametrize("name", NETWORKS)
def test_on_the_source_a_converted_network_equals_the_original(name):
    torch.manual_seed(0)
    original, source = NETWORKS[name]().train(), images(0)
    network = convert(copy.deepcopy(original), source)
    with split_batch(network, (1, 1)):
        found = network(torch.cat([source, 2 * images(1) + 1]))[:8]
    torch.testing.assert_close(found, original(source), atol=1e-2, rtol=1e-3)
    assert not any(isinstance(module, nn.BatchNorm2d) for module in network.modules())


def test_anchored_to_some_images_a_network_in_training_gives_what_the_pretrained_one_gave():
    original, narrow = timm.create_model("resnet18.a1_in1k", pretrained=True).eval(), 0.3 * images(0) + 1
    network, wanted = convert(copy.deepcopy(original), None), original(narrow)
    anchor(network, narrow)
    colour_like(network, narrow)
    torch.testing.assert_close(network.train()(narrow), wanted, atol=1e-2, rtol=1e-3)
    assert (original.train()(narrow) - wanted).abs().max() > 1


def test_plain_whitening_loses_what_was_learnt():
    original, source = timm.create_model("resnet18.a1_in1k", pretrained=True).train(), images(0)
    assert (convert(copy.deepcopy(original), None)(source) - original(source)).abs().max() > 1


def test_the_first_layers_whiten_in_the_largest_groups_that_fit():
    network = nn.Sequential(nn.BatchNorm2d(8), nn.BatchNorm2d(6), nn.BatchNorm2d(8, affine=False))
    assert [layer.group_size for layer in whitening_layers(convert(network, None, whitened_layers=2))] == [
        4,
        3,
        1,
    ]


def test_by_default_a_resnet_whitens_its_stem_and_first_stage():
    network = convert(torchvision.models.resnet18(), None)
    whitened = [name for name, module in network.named_modules() if getattr(module, "group_size", 1) == 4]
    assert whitened == ["bn1", "layer1.0.bn1", "layer1.0.bn2", "layer1.1.bn1", "layer1.1.bn2"]


def test_a_network_without_batch_norm_is_refused():
    with pytest.raises(ValueError, match="no BatchNorm"):
        convert(nn.Linear(2, 2), None)
