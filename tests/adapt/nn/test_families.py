"""The contract of a backbone: it sees what its authors meant it to see, and it trains and exports."""

import copy
import json

import numpy as np
import onnx
import pytest
import torch
import transformers as hf
from PIL import Image

from adapt import InputError
from adapt.images import sides
from adapt.nn.backbones import Backbone, load_backbone
from adapt.nn.classifier import as_inputs
from adapt.runs.run import load_run
from export.onnx import export_onnx
from tests.families import FAMILIES, LAYERS, SIDE, VIT, publish
from tests.shift import write_domain


def published_features(family, model, processor, pixels):
    inputs = processor(images=[Image.fromarray(each) for each in pixels], return_tensors="pt")
    match family:
        case "clip" | "siglip" | "siglip2":
            return model.vision_model(*inputs.values()).pooler_output
        case "timm":
            return model.forward_head(model.forward_features(inputs.pixel_values), pre_logits=True)
        case "mae":
            model.config.mask_ratio = 0.0
            return model(**inputs).last_hidden_state[:, 0]
        case "ijepa":
            return model(**inputs).last_hidden_state.mean(1)
        case "segformer":
            return model(**inputs).last_hidden_state.mean((2, 3))
    return model(**inputs).pooler_output.flatten(1)


@pytest.fixture(scope="module")
def few(tmp_path_factory):
    return {
        side: write_domain(tmp_path_factory.mktemp(side), 4, seed)
        for seed, side in enumerate(["source", "target"])
    }


@pytest.mark.parametrize("family", [*FAMILIES, "timm"])
def test_a_family_gives_its_published_features_and_trains_and_exports(family, shift, few, tmp_path):
    folder, run = tmp_path / "backbone", tmp_path / "run"
    pixels = np.random.default_rng(0).integers(256, size=(2, SIDE, SIDE, 3), dtype=np.uint8)
    wanted = published_features(family, *publish(family, folder), pixels)
    freeze = family == "mobilevit" or None  # it is deep even when tiny
    shift.train(run, backbone=str(folder), image_size=None, freeze=freeze, steps=1, batch_size=4, **few)

    backbone, module = load_backbone(str(folder), None)
    mean, std = (torch.tensor(values).view(3, 1, 1) for values in (backbone.mean, backbone.std))
    found = module.eval()((as_inputs(torch.from_numpy(pixels)) - mean) / std)
    assert backbone.image_size == SIDE and (found - wanted).norm() < 1e-4 * wanted.norm()
    assert not [name for name in load_run(run).model.state_dict() if "text" in name]
    assert export_onnx(run, tmp_path / "model.onnx")["difference"] < 1e-4
    operators = [node.op_type for node in onnx.load(tmp_path / "model.onnx").graph.node]
    assert not [name for name in operators if "Random" in name]
    # Beside those of the answer and the heat map, any would be unfused attention.
    assert family == "mobilevit" or operators.count("Softmax") <= 2


@pytest.mark.parametrize("size", [24, (8, 24)])
@pytest.mark.parametrize("family", ["clip", "siglip", "siglip2", "mae", "ijepa", "dinov2"])
def test_a_transformer_takes_another_size_and_is_built_again_for_it(family, size, tiny_transformer, tmp_path):
    if family != "dinov2":
        publish(family, tmp_path)
    backbone, module = load_backbone(tiny_transformer if family == "dinov2" else str(tmp_path), size)
    backbone = Backbone.model_validate_json(backbone.model_dump_json())
    again, images = copy.deepcopy(backbone.build()).eval(), torch.rand(2, 3, *sides(size))
    again.load_state_dict(module.state_dict())
    torch.testing.assert_close(again(images), module.eval()(images))


@pytest.mark.parametrize(
    ("processor", "size"),
    [
        (None, 224),
        ({"image_processor_type": "BitImageProcessor", "crop_size": 112, "size": 128}, 112),
        ({"image_processor_type": "OfTheFuture", "size": {"height": 70, "width": 70}}, 70),
    ],
)
def test_the_default_size_is_the_processors_not_that_of_the_last_pretraining(tmp_path, processor, size):
    hf.Dinov2Model(hf.Dinov2Config(**LAYERS, image_size=518, patch_size=14)).save_pretrained(tmp_path)
    if processor:
        (tmp_path / "preprocessor_config.json").write_text(json.dumps(processor))
    assert load_backbone(str(tmp_path), None)[0].image_size == size


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: hf.BertModel(hf.BertConfig(**LAYERS, vocab_size=8)), "is no image backbone"),
        (lambda: hf.VideoMAEModel(hf.VideoMAEConfig(**VIT)), "cannot take images of 16 pixels"),
        (lambda: hf.ViTModel(hf.ViTConfig(**VIT, num_channels=1)), "cannot take images of 16 pixels"),
    ],
)
def test_any_other_model_gets_a_clear_message(tmp_path, make, message):
    make().save_pretrained(tmp_path)
    with pytest.raises(InputError, match=message):
        load_backbone(str(tmp_path), None)


def test_a_run_resumes_at_the_size_that_it_began_with(shift, few, tmp_path):
    publish("ijepa", tmp_path / "backbone")
    settings = {
        "backbone": str(tmp_path / "backbone"),
        "steps": 1,
        "batch_size": 4,
        "keep_candidates": True,
    } | few
    shift.train(tmp_path / "run", image_size=SIDE // 2, **settings)
    (tmp_path / "run" / "summary.json").unlink()
    shift.train(tmp_path / "run", resume=True, image_size=None, **settings)
    assert load_run(tmp_path / "run").record.config.spec.size == SIDE // 2
