import shutil

import pytest
import safetensors.torch
import timm
import torch

from adapt import InputError
from adapt.nn.backbones import load_backbone


@pytest.fixture
def offline(monkeypatch):
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", True)


def test_an_unknown_backbone_gets_a_suggestion():
    with pytest.raises(
        InputError, match=r"unknown backbone 'resnet18.a1_in1'; did you mean resnet18.a1_in1k"
    ):
        load_backbone("resnet18.a1_in1", None)


@pytest.mark.parametrize(("name", "remedy"), [("test_resnet", "--weights"), ("nobody/nothing", "its folder")])
def test_a_backbone_that_cannot_be_downloaded_points_to_local_files(offline, name, remedy):
    with pytest.raises(InputError, match=f"cannot load the backbone '{name}'.*{remedy}"):
        load_backbone(name, None)


@pytest.mark.parametrize("save", [safetensors.torch.save_file, torch.save])
def test_a_local_weights_file_replaces_the_download(offline, tmp_path, save):
    original = timm.create_model("test_resnet")
    path = tmp_path / ("weights.pth" if save is torch.save else "weights.safetensors")
    save(original.state_dict(), path)
    _, module = load_backbone("test_resnet", 32, weights=path)
    assert torch.equal(module.conv1[0].weight, original.conv1[0].weight)


def test_a_transformer_is_built_again_from_its_record_alone(tiny_transformer):
    backbone, module = load_backbone(tiny_transformer, 16)
    again, images = backbone.build().eval(), torch.ones(1, 3, 16, 16)
    again.load_state_dict(module.state_dict())
    torch.testing.assert_close(again(images), module.eval()(images))
    assert tiny_transformer not in backbone.model_dump_json()


def test_a_size_that_the_patches_do_not_fit_is_refused(tiny_transformer):
    with pytest.raises(InputError, match="multiples of 4 pixels, not 18; use --image-size 16"):
        load_backbone(tiny_transformer, 18)


@pytest.mark.parametrize("hub_said_404", [False, True])
def test_a_processor_that_cannot_be_fetched_is_never_replaced_in_silence(
    offline, tiny_transformer, tmp_path, monkeypatch, hub_said_404
):
    """The hub's cache holds the weights, and not the file that says how the pixels are scaled."""
    model, commit = tmp_path / "models--some--model", "0" * 40
    shutil.copytree(tiny_transformer, model / "snapshots" / commit)
    (model / "refs").mkdir()
    (model / "refs" / "main").write_text(commit)
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_CACHE", str(tmp_path))
    if hub_said_404:
        (model / ".no_exist" / commit).mkdir(parents=True)
        (model / ".no_exist" / commit / "preprocessor_config.json").touch()
        assert load_backbone("some/model", None)[0].mean[0] == 0.485
    else:
        with pytest.raises(InputError, match="cannot fetch preprocessor_config"):
            load_backbone("some/model", None)


def test_a_processors_size_beats_a_larger_crop_that_it_never_asked_for(tiny_transformer, tmp_path):
    shutil.copytree(tiny_transformer, tmp_path, dirs_exist_ok=True)
    (tmp_path / "preprocessor_config.json").write_text('{"size": {"height": 32, "width": 32}}')
    assert load_backbone(str(tmp_path), None)[0].image_size == 32
