"""Each tensor, copy and recorded argument of a checkpoint is used or named, and a bad file is refused."""

import argparse
import dataclasses
import datetime
import pickle
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import timm
import torch
import torchvision
from torch import nn
from torchvision import transforms

from adapt import InputError
from adapt.import_model import import_model
from adapt.nn.checkpoints import Checkpoint
from adapt.nn.weight_files import open_weights
from adapt.retarget import retarget
from export.onnx import export_onnx
from tests.adapt.importing.makers import NAMES, PIXELS, PLAIN, STATED, assert_same, resnet, shaken, under

MODEL, OTHER = resnet(), resnet(seed=1)
WEIGHTS, WIDTH = MODEL.state_dict(), MODEL.num_features


@pytest.fixture
def imported(tmp_path):
    def run(content, **flags):
        torch.save(content, tmp_path / "model.pth")
        import_model(tmp_path / "model.pth", tmp_path / "run", **{"backbone": "test_resnet"} | flags)
        return tmp_path / "run"

    return run


def own(picture):
    return MODEL(PLAIN(picture)[None])


def test_a_model_that_takes_blue_first_keeps_its_answers(imported, files, capsys):
    def logits(picture):
        pixels = transforms.Compose(PLAIN.transforms[:2])(picture).flip(0)
        return MODEL(PLAIN.transforms[2](pixels)[None])

    assert_same(imported(WEIGHTS, **STATED, bgr=True), files, logits)
    assert "blue, green, red: mean 0.4 0.5 0.6" in capsys.readouterr().out


@pytest.mark.parametrize("backbone", ["test_resnet", "torchvision/shufflenet_v2_x0_5"])
def test_a_grey_model_keeps_its_answers(backbone, imported, files):
    model = resnet(in_chans=1)
    if backbone != "test_resnet":
        model = torchvision.models.shufflenet_v2_x0_5(num_classes=3)
        model.conv1[0] = nn.Conv2d(1, 24, 3, 2, 1, bias=False)
    run = imported(shaken(model).state_dict(), **STATED | {"mean": [0.4], "std": [0.2]}, backbone=backbone)
    prepare = transforms.Compose(
        [transforms.Grayscale(), *PLAIN.transforms[:2], transforms.Normalize(0.4, 0.2)]
    )
    assert_same(run, files, lambda picture: model(prepare(picture)[None]))


def test_a_grey_model_retargets_and_exports(imported, shift, tmp_path):
    run = imported(resnet(in_chans=1).state_dict(), classes=NAMES, image_size=16)
    retarget(run, shift.target, tmp_path / "new", steps=1)
    assert export_onnx(tmp_path / "new", tmp_path / "model.onnx")["difference"] < 1e-4


def test_a_head_beside_the_pretrained_one_is_taken(imported, files, capsys):
    backbone, head = resnet(num_classes=1000), nn.Linear(WIDTH, 3)
    run = imported(under("backbone", backbone) | under("head", head), **STATED)
    assert_same(run, files, lambda each: head(backbone.forward_features(PLAIN(each)[None]).mean((2, 3))))
    assert "Ignored   the tensors of 'backbone.fc'" in capsys.readouterr().out


def test_what_only_training_needs_is_named_and_passed_over(imported, files, capsys):
    optimizer = torch.optim.Adam((other := resnet()).parameters())
    other(torch.ones(2, 3, 32, 32)).sum().backward()
    optimizer.step()
    state = under("net", MODEL) | {"ce.weight": torch.ones(3), "head.weight": WEIGHTS["fc.weight"]}
    extras = {"opt": optimizer.state_dict(), "f1": torch.tensor(0.9), "rng": torch.get_rng_state()}
    assert_same(imported({"state_dict": state, "again": state} | extras, **STATED), files, own)
    printed = capsys.readouterr().out
    assert all(name in printed for name in ("'state_dict.ce'", "'opt'", "'f1'", "'rng'", "'again'"))


@pytest.mark.parametrize("key", ["state_dict", "ema.module"])
def test_different_copies_are_named_until_one_is_chosen(key, imported, files):
    models = (MODEL, OTHER) if key == "state_dict" else (OTHER, MODEL)
    content = {"state_dict": models[0].state_dict(), "ema": under("module", models[1])}
    with pytest.raises(InputError, match=r"2 different copies .* 'state_dict', 'ema'; .* --weights-key"):
        imported(content, **STATED)
    assert_same(imported(content, **STATED, weights_key=key), files, own)


def test_the_arguments_of_timms_script_win_over_its_card(imported, files):
    model = resnet(global_pool="max", output_stride=16)
    args = {"model": "test_resnet", "gp": "max", "model_kwargs": {"output_stride": 16}, "crop_pct": 0.8}
    args |= {
        "img_size": 32,
        "input_size": None,
        "interpolation": "bicubic",
        "mean": PIXELS["mean"],
        "std": None,
    }
    content = {"arch": "resnet", "state_dict": model.state_dict(), "args": argparse.Namespace(**args)}
    prepare = timm.data.create_transform(**timm.data.resolve_data_config(args, model=model))
    run = imported(content, backbone=None, classes=NAMES)
    assert_same(run, files, lambda picture: model(prepare(picture)[None]))


@dataclasses.dataclass
class Config:
    image_size: int
    mean: np.ndarray
    std: torch.Tensor


def test_a_scripts_own_settings_are_followed_unless_a_flag_overrules_them(imported, files, capsys):
    config = Config(64, 255 * np.array(PIXELS["mean"]), 255 * torch.tensor(PIXELS["std"]).view(3, 1, 1))
    content = {"model": WEIGHTS, "config": config, "class_to_idx": {"ant": 1, "zebra": 0, "moth": 2}}
    assert_same(imported(content, image_size=32), files, own)
    assert "Overruled 'config.image_size' = 64, by --image-size" in capsys.readouterr().out


@pytest.mark.parametrize("safely", [True, False])
def test_timms_own_folder_needs_no_flag(safely, files, tmp_path):
    model = resnet(global_pool="max")
    model.pretrained_cfg = model.pretrained_cfg | {"input_size": (3, 32, 32), "crop_pct": 0.8}
    timm.models._hub.save_for_hf(model, tmp_path / "model", {"label_names": NAMES}, safe_serialization=safely)
    import_model(tmp_path / "model", tmp_path / "run")
    prepare = timm.data.create_transform(**timm.data.resolve_model_data_config(model))
    assert_same(tmp_path / "run", files, lambda picture: model(prepare(picture)[None]))


HEADLESS = {key: each for key, each in WEIGHTS.items() if not key.startswith("fc.")}
TWO_LAYERS = nn.Sequential(nn.Linear(WIDTH, 8), nn.ReLU(), nn.Linear(8, 3))


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (WEIGHTS | {"global_pool.p": torch.ones(1)}, "no place for 'global_pool.p'"),
        (under("net", MODEL) | {"temperature": torch.tensor(2.0)}, "no place for 'temperature'"),
        ({"net": WEIGHTS, "temperature": torch.tensor(2.0)}, "records 'temperature' = 2"),
        ({"net": WEIGHTS, "prior": torch.ones(3)}, "no place for 'prior'"),
        (HEADLESS | under("fc", TWO_LAYERS), "the layers 'fc.0', 'fc.2'"),
        (under("net", resnet(num_classes=1000)) | under("top", nn.Linear(1000, 3)), "'net.fc', 'top'"),
        (nn.Sequential(*MODEL.children()).state_dict(), "shapes of 'test_resnet' under other names"),
        ({"net": WEIGHTS, "args": {"gp": "gem"}}, "the recorded {'global_pool': 'gem'}"),
        ({"net": WEIGHTS, "args": {"crop_mode": "border"}}, "'args.crop_mode' = border"),
        ({"net": WEIGHTS, "img_size": 32, "args": {"img_size": 64}}, "give --image-size"),
        ({"net": WEIGHTS, "transform": PLAIN}, "its own preprocessing in 'transform"),
        ({"net": WEIGHTS, "model_kwargs": {"layers": [10**5] * 4}}, "limit of 10 times"),
        (WEIGHTS | {"bn1.running_var": -WEIGHTS["bn1.running_var"]}, "'bn1.running_var' .* negative"),
        (WEIGHTS | {"fc.bias": torch.zeros(5)}, r"'fc.bias' .* the shape \[5\]"),
        (WEIGHTS | {"fc.bias": torch.zeros(3) / 0}, "'fc.bias' .* not finite"),
        (WEIGHTS | {"fc.bias": torch.zeros(3, device="meta")}, "'fc.bias' .* meta tensor"),
        (WEIGHTS | {"fc.bias": torch.ones(3).to_sparse()}, "'fc.bias' .* sparse tensor"),
        (MODEL, "a whole pickled model"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_a_refusal_names_its_cause_and_the_onnx_route(content, words, imported, tmp_path):
    with pytest.raises(InputError, match=f"{words}.*as an ONNX file"):
        imported(content, classes=NAMES)
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    "options", [{}, {"_use_new_zipfile_serialization": False}, {"pickle_protocol": 4}], ids=str
)
def test_every_format_gives_the_tensors_and_settings_that_were_saved(options, tmp_path):
    whole = torch.arange(24.0).view(4, 6)
    tensors = {"weight": nn.Parameter(whole), "part": whole[1:, 2::2].T, "empty": torch.zeros(0, 2)}
    tensors |= {str(kind): whole.to(kind) for kind in (torch.bfloat16, torch.half, torch.long, torch.bool)}
    settings = {"torch": torch.__version__, "best": np.float64(0.5), "names": np.array(NAMES)}
    others = {"day": datetime.date.min, "data": Path("a/b"), "seen": {1}, "loss": nn.CrossEntropyLoss()}
    torch.save({"net": tensors} | settings | others, tmp_path / "file", **options)
    found = Checkpoint.of(open_weights(tmp_path / "file"))
    torch.testing.assert_close(found.tensors, {f"net.{key}": each for key, each in tensors.items()})
    assert [found.values[name,] for name in settings] == [torch.__version__, 0.5, NAMES]


def zeroed(path):
    torch.save(WEIGHTS, path)
    with path.open("r+b") as file:
        file.seek(path.stat().st_size // 2)
        file.write(bytes(4000))


def cut_short(save):
    def write(path):
        save(WEIGHTS, path)
        path.write_bytes(path.read_bytes()[:-100])

    return write


def deflated(path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("model/data.pkl", bytes(120 * 10**6))


def looped(path):
    (itself := {}).update(dict.fromkeys(range(300), itself))
    torch.save({"net": WEIGHTS, "config": itself}, path)


def shared(path):
    torch.save({"net": WEIGHTS, "classes": [[[["a"] * 1000] * 1000] * 1000]}, path)


@pytest.mark.parametrize(
    ("write", "words"),
    [
        (zeroed, "checksum"),
        (cut_short(torch.save), "damaged"),
        (cut_short(safetensors.torch.save_file), "damaged"),
        (cut_short(lambda *both: torch.save(*both, _use_new_zipfile_serialization=False)), "cut short"),
        (lambda path: path.write_text("version https://git-lfs.github.com/spec/v1\n"), "git lfs pull"),
        (lambda path: path.write_bytes(b"\x89HDF\r\n"), "no file of torch.save"),
        (lambda path: torch.save({"weight": torch.ones(1).expand(10**5, 10**5)}, path), "limit of 10 times"),
        (deflated, "limit of 10 times"),
        (looped, "limit of 20 levels"),
        (shared, "limit of 1,000,000 entries"),
        (lambda path: path.write_bytes(pickle.PROTO + b"\x02Nr\xff\xff\xff\x7f."), "limit of 1,000,000"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_a_damaged_or_swelling_file_is_refused_before_torch_is_imported(write, words, tmp_path, pytestconfig):
    write(path := tmp_path / "model.pth")
    line = [sys.executable, "-X", "importtime", "-m", "adapt.import_model", path, "--out", tmp_path / "run"]
    done = subprocess.run(line, capture_output=True, text=True, cwd=pytestconfig.rootpath)
    *imports, error = done.stderr.splitlines()
    assert done.returncode == 2 and words in error and "ONNX" in error
    assert not [each for each in imports if each.endswith(" torch")]


@pytest.mark.parametrize(("recorded", "flags"), [({"multi_label": True}, {}), ({}, {"multi_label": True})])
def test_a_checkpoint_or_the_flag_says_that_each_class_has_a_sigmoid(recorded, flags, tmp_path):
    torch.save({"net": WEIGHTS, "args": recorded}, tmp_path / "model.pt")
    summary = import_model(
        tmp_path / "model.pt", tmp_path / "run", backbone="test_resnet", classes=NAMES, **flags
    )
    assert summary["thresholds"] == dict.fromkeys(NAMES, 0.5)
