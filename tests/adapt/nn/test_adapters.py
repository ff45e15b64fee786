import copy

import pytest
import timm
import torch
import transformers as hf
from torch import nn

from adapt.errors import InputError
from adapt.nn.adapters import Adapted
from adapt.nn.backbones import load_backbone
from adapt.nn.transformers_models import Pooled
from tests.families import SIDE, VIT, publish

TIMM = {"img_size": SIDE, "patch_size": 4, "embed_dim": 16, "depth": 2, "num_heads": 2, "num_classes": 0}
SWIN = {
    "image_size": SIDE,
    "patch_size": 2,
    "embed_dim": 8,
    "depths": [2],
    "num_heads": [2],
    "window_size": 4,
}
BUILT = {
    "dinov2": lambda: Pooled(hf.Dinov2Model(hf.Dinov2Config(**VIT | {"num_hidden_layers": 2}))),
    "registers": lambda: Pooled(hf.Dinov2WithRegistersModel(hf.Dinov2WithRegistersConfig(**VIT))),
    "vit": lambda: Pooled(hf.ViTModel(hf.ViTConfig(**VIT))),
    "dinov3": lambda: Pooled(hf.DINOv3ViTModel(hf.DINOv3ViTConfig(**VIT))),
    "swin": lambda: Pooled(hf.SwinModel(hf.SwinConfig(**SWIN))),
    "timm-vit": lambda: timm.create_model("vit_tiny_patch16_224", **TIMM),
    "timm-beit": lambda: timm.create_model("beit_base_patch16_224", **TIMM),
    "timm-eva": lambda: timm.create_model("eva02_tiny_patch14_224", **TIMM),
}
PUBLISHED = ["clip", "siglip", "siglip2", "mae", "ijepa", "segformer", "mobilevit"]
NEED_THE_GRID = {"dinov3", "swin", "timm-beit", "timm-eva", "segformer", "mobilevit"}
IMAGES = torch.randn(4, 3, SIDE, SIDE, generator=torch.Generator().manual_seed(0))


def built(family="dinov2"):
    torch.manual_seed(0)
    return BUILT[family]().eval()


def with_random_adapters(backbone, **options):
    model = Adapted(backbone, SIDE, **options)
    for adapter in model.adapters:
        nn.init.normal_(adapter.up, std=0.3)
    return model


@pytest.mark.parametrize("family", [*BUILT, *PUBLISHED])
def test_each_family_starts_unchanged_trains_and_merges(family, tmp_path):
    if family in PUBLISHED:
        publish(family, tmp_path)
    backbone = built(family) if family in BUILT else load_backbone(str(tmp_path), None)[1]
    before = backbone.eval()(IMAGES).detach()
    torch.testing.assert_close(Adapted(backbone, SIDE).eval()(IMAGES), before, atol=1e-4, rtol=1e-4)

    model = with_random_adapters(backbone, kept_patches=0.5)
    assert model.drops_patches == (family not in NEED_THE_GRID)
    assert torch.equal(model(IMAGES), model(IMAGES)) != model.drops_patches
    model(IMAGES)[:, 0].sum().backward()
    assert all(each.grad is not None and each.grad.isfinite().all() for each in model.parameters())

    merged = model.merged()
    assert merged.state_dict().keys() == backbone.state_dict().keys()
    torch.testing.assert_close(merged(IMAGES), model.eval()(IMAGES), atol=1e-4, rtol=1e-3)
    assert not torch.equal(merged(IMAGES), before)
    torch.testing.assert_close(backbone(IMAGES), before, atol=1e-4, rtol=1e-4)


def test_a_layer_whose_weight_is_read_without_a_call_is_adapted_too():
    class Reading(nn.Module):
        def __init__(self):
            super().__init__()
            self.layer = nn.Linear(SIDE, SIDE)

        def forward(self, images):
            return nn.functional.linear(images, self.layer.weight, self.layer.bias).mean((1, 2))

    model = with_random_adapters(backbone := Reading())
    model(IMAGES).sum().backward()
    assert model.adapters[0].down.grad.any() and not torch.allclose(model(IMAGES), backbone(IMAGES))
    torch.testing.assert_close(model(IMAGES), model.merged()(IMAGES))


def test_the_state_is_the_adapters_alone_and_restores_the_model():
    model, fresh = with_random_adapters(built()).eval(), Adapted(built(), SIDE).eval()
    assert {name.rpartition(".")[2] for name in model.state_dict()} == {"down", "up"}
    fresh.load_state_dict(model.state_dict())
    assert torch.equal(fresh(IMAGES), model(IMAGES))


def test_a_copy_of_a_used_model_has_adapters_of_its_own():
    model = with_random_adapters(built()).eval()
    with torch.inference_mode():
        before = model(IMAGES)
    other = copy.deepcopy(model)
    other(IMAGES)[:, 0].sum().backward()
    torch.optim.SGD(other.parameters(), lr=1).step()
    assert torch.equal(model(IMAGES), before)
    assert not torch.allclose(other(IMAGES), before)


def test_the_quick_kernels_give_the_gradients_of_the_plain_ones():
    def gradients(dtype, autocast=False):
        model = with_random_adapters(built()).to(dtype)
        with torch.autocast("cpu", torch.bfloat16, enabled=autocast):
            model(IMAGES.to(dtype))[:, 0].sum().backward()
        return torch.cat([each.grad.flatten().double() for each in model.parameters()])

    plain = gradients(torch.float64)
    assert (gradients(torch.float32) - plain).norm() < 1e-4 * plain.norm()
    assert (gradients(torch.float32, autocast=True) - plain).norm() < 0.05 * plain.norm()


@pytest.mark.parametrize("autocast", [False, True])
def test_a_batch_that_the_memory_cannot_hold_goes_in_parts_with_the_same_gradients(autocast):
    def refuse_more_than_two(_, inputs):
        if len(inputs[0]) > 2:
            raise torch.OutOfMemoryError

    def gradients(model):
        torch.manual_seed(0)
        with torch.autocast("cpu", torch.bfloat16, enabled=autocast):
            loss = model(IMAGES).float().softmax(0)[0].square().sum()  # it ties the images together
        return torch.cat([each.flatten() for each in torch.autograd.grad(loss, list(model.parameters()))])

    backbone = built()
    model = with_random_adapters(backbone, kept_patches=0.5)
    model.fit_to_memory(IMAGES)
    whole = gradients(model)
    assert model.at_once is None

    backbone.register_forward_pre_hook(refuse_more_than_two)
    model.fit_to_memory(IMAGES)
    assert (gradients(model) - whole).norm() < (0.05 if autocast else 1e-4) * whole.norm()


def test_a_fixed_share_leaves_the_first_blocks_alone():
    assert all(".layer.1." in name for name in Adapted(built(), SIDE, fixed_share=0.5).names)


def test_a_backbone_without_linear_layers_is_refused():
    with pytest.raises(InputError, match="no linear layer"):
        Adapted(nn.Sequential(nn.Conv2d(3, 4, SIDE), nn.Flatten()), SIDE)
