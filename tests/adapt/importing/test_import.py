import argparse
import re
import shlex

import numpy as np
import pytest
import timm
import torch
import torchvision
import transformers
from torchvision import transforms

from adapt import InputError
from adapt.command import main
from adapt.evaluate import evaluate
from adapt.import_model import import_model
from adapt.nn.backbones import load_backbone
from adapt.retarget import retarget
from adapt.runs.run import load_run
from benchmarks.serving.servers import our_server
from export.onnx import export_onnx
from tests.adapt.importing.makers import NAMES, PIXELS, PLAIN, assert_same, shaken
from tests.serve.clients import classify, connect
from tests.shift import CLASSES


@pytest.mark.parametrize("name", ["test_resnet", "test_vit"])
def test_a_lightning_checkpoint_of_a_timm_model_keeps_its_own_preprocessing(name, files, tmp_path):
    torch.manual_seed(0)
    model = shaken(timm.create_model(name, num_classes=3))
    weights = {f"model.{key}": each for key, each in model.state_dict().items()} | {
        "loss.weight": torch.ones(3)
    }
    extras = {"hyper_parameters": {"classes": NAMES, "flags": argparse.Namespace(rate=1)}}
    torch.save({"state_dict": weights} | extras, tmp_path / "last.ckpt")
    import_model(tmp_path / "last.ckpt", tmp_path / "run", backbone=name)
    prepare = timm.data.create_transform(**timm.data.resolve_model_data_config(model))
    assert_same(tmp_path / "run", files, lambda picture: model(prepare(picture)[None]))


def test_a_torchvision_model_must_be_told_its_preprocessing(files, tmp_path):
    torch.manual_seed(0)
    model = shaken(torchvision.models.shufflenet_v2_x0_5(num_classes=3))
    torch.save(model.state_dict(), path := tmp_path / "model.pth")
    with pytest.raises(InputError, match="give --mean, --std"):
        import_model(path, tmp_path / "run", backbone="shufflenet_v2_x0_5", classes=NAMES, image_size=32)
    import_model(path, tmp_path / "run", backbone="torchvision/shufflenet_v2_x0_5", classes=NAMES, **PIXELS)
    assert_same(tmp_path / "run", files, lambda picture: model(PLAIN(picture)[None]))


def test_a_transformers_classifier_keeps_its_own_pooling_and_can_be_retargeted(files, shift, tmp_path):
    torch.manual_seed(0)
    sizes = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2, "image_size": 28}
    config = transformers.Dinov2Config(**sizes, id2label=dict(enumerate(NAMES)))
    model = shaken(transformers.Dinov2ForImageClassification(config))
    prepare = transformers.BitImageProcessor(
        size={"shortest_edge": 33}, crop_size={"height": 28, "width": 28}
    )
    for part in (model, prepare):
        part.save_pretrained(tmp_path / "model")
    import_model(tmp_path / "model", tmp_path / "run")
    assert_same(tmp_path / "run", files, lambda each: model(**prepare(each, return_tensors="pt")).logits)
    summary = retarget(
        tmp_path / "run", shift.target, tmp_path / "new", steps=3, target_classes=["ant", "moth"]
    )
    assert summary["steps"] == 3 and summary["estimated_accuracy_range"] == [0, 1]


@pytest.fixture(scope="module")
def checkpoint(shift, tmp_path_factory):
    """A plain script's, of a network that has learnt the source."""
    torch.manual_seed(0)
    prepare = transforms.Compose([PLAIN.transforms[0], transforms.ToTensor(), transforms.Normalize(0.5, 0.5)])
    images, labels = torch.utils.data.default_collate(
        list(torchvision.datasets.ImageFolder(shift.source, prepare))
    )
    model = timm.create_model("test_resnet", num_classes=3)
    optimizer = torch.optim.Adam(model.parameters(), 3e-3)
    for rows in torch.randint(len(images), (40, 24)):
        optimizer.zero_grad()
        torch.nn.functional.cross_entropy(model(images[rows]), labels[rows]).backward()
        optimizer.step()
    path = tmp_path_factory.mktemp("checkpoint") / "last.ckpt"
    torch.save({"state_dict": {f"model.{key}": each for key, each in model.state_dict().items()}}, path)
    return path


def test_the_manuals_example_goes_from_a_checkpoint_to_a_compared_and_served_model(
    checkpoint, shift, tmp_path, monkeypatch, pytestconfig, capsys
):
    page = (pytestconfig.rootpath / "docs" / "importing.md").read_text()
    *commands, serving = re.search(r"```sh\n(.*?)\n```", page, re.DOTALL)[1].splitlines()
    ours = {"last.ckpt": checkpoint, "field/": shift.target, "checked/": shift.test, "128": 32}
    ours |= {"resnet18.a1_in1k": "test_resnet"} | dict(zip(["crack", "dent", "sound"], CLASSES, strict=True))
    monkeypatch.chdir(tmp_path)
    for words in map(shlex.split, commands):
        main([str(ours.get(word, word)) for word in words[1:]] + ["--steps", "10"] * (words[1] == "retarget"))
    assert "The new model is better" in capsys.readouterr().out
    with our_server(tmp_path / serving.split()[2], DWT_MEC_WORKERS="1") as server, connect(server) as client:
        assert classify(client, min((shift.test / "down").iterdir()).read_bytes()).json()["label"] == "down"


def test_the_source_and_a_second_voter_join_where_they_exist(
    checkpoint, shift, tiny_transformer, tmp_path, monkeypatch
):
    monkeypatch.setattr("adapt.pipeline.importing.TINY_IMAGE_SIDE", 0)
    monkeypatch.setattr("adapt.pipeline.importing.QUICK_SECOND", {"second_backbone": tiny_transformer})
    import_model(checkpoint, tmp_path / "run", backbone="test_resnet", classes=CLASSES, image_size=32)
    with pytest.raises(InputError, match="give some with --images"):
        export_onnx(tmp_path / "run", tmp_path / "model.onnx", precision="int8")
    retarget(tmp_path / "run", shift.target, tmp_path / "free", steps=4, labels=shift.test)
    assert load_run(tmp_path / "free").record.voters == ["second"]
    summary = retarget(
        tmp_path / "run", shift.target, tmp_path / "new", steps=10, source=shift.source, eval=shift.test
    )
    assert summary["eval_accuracy"] > 0.9
    assert summary["eval_unadapted_accuracy"] == evaluate(tmp_path / "run", shift.test)["accuracy"]


class Code:
    def __reduce__(self):
        return print, ("ran",)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"backbone": None}, "give --backbone"),
        ({"backbone": "test_vit"}, "do not fit 'test_vit'"),
        ({"classes": None}, "has 3 classes, and 0 are named"),
        ({"classes": ["a", "A", "b"]}, "alike"),
        ({"mean": [124, 116, 104]}, "from 0 to 1"),
        ({"resize": "squash"}, "stretch-bilinear"),
        ({"model": "absent.pth"}, "does not exist"),
    ],
)
def test_what_the_file_does_not_say_is_asked_for(checkpoint, tmp_path, changes, words):
    with pytest.raises(InputError, match=words):
        import_model(
            **{"model": checkpoint, "backbone": "test_resnet", "classes": NAMES} | changes, out=tmp_path
        )
    assert not (tmp_path / "run.json").exists()


def test_no_code_in_a_checkpoint_is_run(tmp_path, capsys):
    torch.save({"state_dict": {"weight": torch.ones(1)}, "callback": Code()}, tmp_path / "last.ckpt")
    with pytest.raises(InputError, match="could run any code"):
        import_model(tmp_path / "last.ckpt", tmp_path / "run", backbone="test_resnet")
    assert "ran" not in capsys.readouterr().out


def test_weights_for_training_are_loaded_whole_or_refused(checkpoint, tmp_path):
    saved = torch.load(checkpoint)["state_dict"]
    _, module = load_backbone("test_resnet", 32, weights=checkpoint)
    assert np.array_equal(module.conv1[0].weight.detach(), saved["model.conv1.0.weight"])
    deeper = saved | {key.replace("layer1.0", "layer1.1"): each for key, each in saved.items()}
    for name, wrong in (("deeper", deeper), ("cut", dict(list(saved.items())[:20]))):
        torch.save(wrong, tmp_path / name)
        with pytest.raises(InputError, match="do not fit"):
            load_backbone("test_resnet", 32, weights=tmp_path / name)


def test_a_check_shows_a_wrong_order_of_classes_and_a_wrong_mean(checkpoint, shift, tmp_path, capsys):
    def check(classes=CLASSES, **flags):
        flags |= {"backbone": "test_resnet", "classes": classes, "image_size": 32, "check": shift.source}
        summary = import_model(checkpoint, tmp_path / "run", overwrite=True, **flags)
        return summary["check"]["accuracy"], capsys.readouterr().err

    assert check() == (1, "")
    accuracy, warning = check(CLASSES[1:] + CLASSES[:1])
    assert accuracy == 0 and f"100.0% right: --classes {' '.join(CLASSES)}" in warning
    accuracy, warning = check(mean=[0], std=[0.02])
    assert accuracy < 0.7 and "--mean" in warning


def test_a_mistake_in_the_check_writes_no_run(checkpoint, shift, tmp_path):
    with pytest.raises(InputError, match="only classes that the model lacks"):
        import_model(checkpoint, tmp_path, backbone="test_resnet", classes=NAMES, check=shift.source)
    assert not (tmp_path / "run.json").exists()


def tiny_vit(folder, kind=transformers.ViTForImageClassification, **changes):
    torch.manual_seed(0)
    sizes = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2, "intermediate_size": 16}
    config = transformers.ViTConfig(**sizes, image_size=32, id2label=dict(enumerate(NAMES)), **changes)
    (model := shaken(kind(config))).save_pretrained(folder)
    return model


SIZE = {"size": {"height": 32, "width": 32}}


@pytest.mark.parametrize(
    ("prepare", "flags"),
    [
        (transformers.EfficientNetImageProcessor(**SIZE, resample=2, include_top=True), {}),
        (
            transformers.EfficientNetImageProcessor(**SIZE, resample=2),
            {"resize": "stretch-bilinear-transformers"},
        ),
        (transformers.ViTImageProcessor(**SIZE, do_rescale=False, image_mean=120, image_std=60), {}),
        (transformers.MobileViTImageProcessor(size={"shortest_edge": 36}, crop_size=SIZE["size"]), {}),
        (transformers.ViTImageProcessor(**SIZE, image_mean=[0.3], image_std=[0.2]), {}),
    ],
    ids=["twice divided", "with a rule given", "from 0 to 255", "blue first", "grey"],
)
def test_pixels_are_scaled_as_the_processor_really_does(prepare, flags, files, tmp_path):
    mode = "L" if prepare.image_std in ([0.2], (0.2,)) else "RGB"
    model = tiny_vit(tmp_path / "model", num_channels=len(mode))
    prepare.save_pretrained(tmp_path / "model")
    import_model(tmp_path / "model", tmp_path / "run", **flags)
    assert_same(
        tmp_path / "run", files, lambda each: model(**prepare(each.convert(mode), return_tensors="pt")).logits
    )


class Scaled(transformers.ViTForImageClassification):
    def __init__(self, config):
        super().__init__(config)
        self.temperature = torch.nn.Parameter(torch.ones(1))


class Subclass(transformers.ViTForImageClassification):
    pass


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"problem_type": "regression"}, "regression"),
        ({"kind": Scaled}, "no place for 'temperature'"),
        ({"kind": Subclass}, "is a 'Subclass'"),
    ],
)
def test_a_transformers_model_that_would_answer_otherwise_is_refused(changes, words, tmp_path):
    tiny_vit(tmp_path / "model", **changes)
    with pytest.raises(InputError, match=f"{words}.*ONNX"):
        import_model(tmp_path / "model", tmp_path / "run", **PIXELS)


def test_a_config_cannot_ask_for_a_far_larger_network_than_its_weights(tmp_path):
    config = tiny_vit(tmp_path / "model").config
    config.intermediate_size = 10**7
    config.save_pretrained(tmp_path / "model")
    with pytest.raises(InputError, match="limit of 10 times"):
        import_model(tmp_path / "model", tmp_path / "run", **PIXELS)
