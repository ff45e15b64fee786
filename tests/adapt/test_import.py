import argparse
import re
import shlex

import numpy as np
import pytest
import timm
import torch
import torchvision
import transformers
from PIL import Image
from torchvision import transforms

from adapt import InputError
from adapt.command import main
from adapt.evaluate import evaluate
from adapt.images.patterns import patterns
from adapt.import_model import import_model
from adapt.nn.backbones import load_backbone
from adapt.retarget import retarget
from adapt.runs.run import load_run
from benchmarks.serving.servers import our_server
from export.onnx import export_onnx
from tests.serve.clients import classify, connect
from tests.shift import CLASSES

NAMES = ["zebra", "ant", "moth"]
PIXELS = {"image_size": 32, "mean": [0.4, 0.5, 0.6], "std": [0.2, 0.3, 0.25]}
PLAIN = transforms.Compose(
    [transforms.Resize((32, 32)), transforms.ToTensor(), transforms.Normalize(PIXELS["mean"], PIXELS["std"])]
)


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    paths = [tmp_path_factory.mktemp("pictures") / "picture.jpg" for _ in range(2)]
    for path, shape in zip(paths, [(190, 333, 3), (401, 250, 3)], strict=True):
        Image.fromarray(patterns(1, shape)[0]).save(path)
    return paths


def shaken(model):
    """New networks have heads of zeros and idle BatchNorms, which would hide mistakes."""
    for name, tensor in model.state_dict().items():
        if tensor.is_floating_point():
            tensor += 0.05 * (torch.rand_like(tensor) - 0.5 * ("var" not in name))
    return model.eval()


def assert_same(run, files, logits):
    run = load_run(run)
    with torch.no_grad():
        wanted = torch.cat([logits(Image.open(file)) for file in files])
    found = run.answer(run.target_name(), list(map(str, files)), torch.device("cpu"))
    torch.testing.assert_close(found.log(), wanted.log_softmax(1), atol=2e-5, rtol=1e-4)
    assert run.classes == NAMES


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
