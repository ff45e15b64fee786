import pytest
import timm
import torch
from torch import nn

from adapt.nn.heat_maps import heat_maps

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
