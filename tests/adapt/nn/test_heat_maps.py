import pytest
import timm
import torch
import torch.nn.functional as F
from torch import nn

from adapt.nn.heat_maps import Trace, fit_heat_map, heat_maps

SIDE = 64


class Bright(nn.Module):
    """A random backbone, with a head that tells a bright square on grey from plain grey."""

    def __init__(self, backbone, pixels):
        super().__init__()
        self.backbone = backbone.eval().requires_grad_(False)
        self.weight = (self.features(pixels) - self.features(torch.full_like(pixels, 128))).mean(0)

    def features(self, pixels):
        return self.backbone(pixels.permute(0, 3, 1, 2) / 128 - 1)

    def forward(self, pixels):
        score = self.features(pixels) @ self.weight / self.weight.square().sum()
        return (torch.stack([score, -score], 1).softmax(1),)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("test_resnet", {"output_stride": 8}),
        ("test_vit", {"img_size": SIDE}),
        ("test_vit", {"img_size": SIDE, "global_pool": "map", "class_token": False}),
    ],
)
def test_the_peak_is_where_the_evidence_is(name, options):
    torch.manual_seed(0)
    pixels, half = torch.full((4, SIDE, SIDE, 3), 128, dtype=torch.uint8), SIDE // 2
    for quarter in range(4):
        top, left = half * (quarter // 2) + 4, half * (quarter % 2) + 4
        pixels[quarter, top : top + 24, left : left + 24] = 255
    model = Bright(timm.create_model(name, num_classes=0, **options), pixels)
    maps = heat_maps(model, pixels, pixels, torch.zeros(4, dtype=torch.long))
    assert nn.functional.adaptive_max_pool2d(maps, 2).flatten(1).argmax(1).tolist() == [0, 1, 2, 3]


class Colours(nn.Module):
    """Whether a picture has a red patch, and a blue one. It is so sure that its sigmoids round to 1."""

    def __init__(self, pooling):
        super().__init__()
        self.pooling, self.patches = pooling, nn.Conv2d(3, 2, 4, 4, bias=False)
        self.patches.weight.data = torch.eye(3)[::2, :, None, None].expand(-1, -1, 4, 4)
        self.dense = nn.Linear(32, 2, bias=False)
        self.dense.weight.data = torch.eye(2).repeat_interleave(16, 1) * torch.linspace(1, 2, 32)

    def forward(self, pixels):
        maps = self.patches(pixels.permute(0, 3, 1, 2).float())
        tokens = maps.flatten(2).mT[:, None]
        pooled = {
            "mean": lambda: maps.mean((2, 3)),
            "dense": lambda: self.dense(maps.flatten(1)),
            "attention": lambda: F.scaled_dot_product_attention(0 * tokens[:, :, :1], tokens, tokens)[
                :, 0, 0
            ],
        }
        return (pooled[self.pooling]().sigmoid(),)


@pytest.mark.parametrize(
    ("pooling", "kind"), [("mean", "ActivationMap"), ("dense", "HeatMap"), ("attention", "AttentionMap")]
)
def test_each_of_several_labels_has_its_own_peak(pooling, kind):
    model, pixels = Colours(pooling), torch.zeros(3, 16, 16, 3, dtype=torch.uint8)
    for image in range(3):
        pixels[image, :4, 4 * image : 4 * image + 4, 0] = pixels[image, 12:, 4 * image : 4 * image + 4, 2] = (
            255
        )
    heat_map = fit_heat_map(model, pixels)
    maps = heat_map.of_every_class(trace := Trace(model, pixels, heat_map.traced))
    assert type(heat_map).__name__ == kind and (trace.outputs[0] == 1).all()
    assert maps.flatten(2).argmax(2).tolist() == [[0, 12], [1, 13], [2, 14]]
    torch.testing.assert_close(maps[:, 1], heat_map(trace, torch.ones(3, dtype=torch.long)))
