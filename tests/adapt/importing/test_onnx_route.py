"""Any model comes in as an ONNX file or a live module, keeps its answers, and teaches our own backbone."""

import json
import shlex

import numpy as np
import onnx
import pytest
import torch
import torchvision
from onnx import TensorProto, helper, numpy_helper
from torch import nn
from torchvision import transforms

from adapt import InputError
from adapt.command import main
from adapt.compare import compare
from adapt.evaluate import evaluate
from adapt.import_model import import_model
from adapt.pipeline.next_round import NextRound
from adapt.pipeline.stages import plan_of
from adapt.retarget import retarget
from adapt.runs.run import load_run
from adapt.update import update
from export.onnx import export_onnx
from serve import load
from tests.adapt.importing.makers import NAMES, PIXELS, PLAIN, STATED, assert_same, linear_onnx, shaken
from tests.field import traffic
from tests.serve.stores import fill_store
from tests.shift import CLASSES, SIDE, write_domain

WEIGHT = torch.randn(3 * 32 * 32, 3, generator=torch.Generator().manual_seed(0)) / 50
RESIZED, SCALED = PLAIN.transforms[0], transforms.Compose(PLAIN.transforms[:2])
SHAPE = [1, 3, 32, 32]


def product(prepare, weight=WEIGHT):
    return lambda picture: prepare(picture).reshape(1, -1).float() @ weight


@pytest.mark.parametrize(
    ("options", "flags", "prepare"),
    [
        ({"shape": SHAPE}, STATED, PLAIN),
        ({"shape": [4, 3, 32, 32], "last": "Softmax", "opset": 9}, STATED, PLAIN),
        ({"shape": ["N", 3, "H", "W"], "last": "LogSoftmax"}, STATED, PLAIN),
        ({"shape": ["N", 32, 32, 3]}, STATED, lambda each: PLAIN(each).permute(1, 2, 0)),
        ({"shape": SHAPE, "kind": TensorProto.FLOAT16}, STATED, lambda each: PLAIN(each).half()),
        ({"shape": SHAPE}, STATED | {"bgr": True}, lambda each: PLAIN.transforms[2](SCALED(each).flip(0))),
        (
            {"shape": SHAPE, "task": "classify", "imgsz": "[32, 32]", "names": str(dict(enumerate(NAMES)))},
            {},
            transforms.Compose([transforms.Resize(32), transforms.CenterCrop(32), transforms.ToTensor()]),
        ),
        (
            {"shape": SHAPE, "classes": json.dumps(NAMES)} | {name: str(own) for name, own in PIXELS.items()},
            {},
            PLAIN,
        ),
    ],
    ids=["logits", "a fixed batch", "any size", "channels last", "fp16", "bgr", "Ultralytics", "metadata"],
)
def test_an_onnx_file_keeps_its_answers(options, flags, prepare, files, tmp_path):
    linear_onnx(tmp_path / "model.onnx", WEIGHT, **options)
    import_model(tmp_path / "model.onnx", tmp_path / "run", **flags)
    assert_same(tmp_path / "run", files, product(prepare))


def test_a_file_that_takes_grey_bytes_needs_no_mean(files, tmp_path):
    weight = WEIGHT[: 32 * 32] / 255
    linear_onnx(tmp_path / "model", weight, [1, 32, 32, 1], kind=TensorProto.UINT8)
    import_model(tmp_path / "model", tmp_path / "run", classes=NAMES)
    assert_same(
        tmp_path / "run",
        files,
        product(lambda each: torch.tensor(np.array(RESIZED(each.convert("L")))), weight),
    )


@pytest.mark.parametrize("last", ["Identity", "Sigmoid"])
def test_one_output_is_the_second_class(last, files, tmp_path):
    linear_onnx(tmp_path / "model.onnx", WEIGHT[:, :1], SHAPE, last)
    import_model(tmp_path / "model.onnx", tmp_path / "run", **STATED | {"classes": NAMES[:2]})
    assert_same(tmp_path / "run", files, product(PLAIN, nn.functional.pad(WEIGHT[:, :1], (1, 0))))


def test_a_run_holds_the_external_data_and_exports_the_models_own_answers(files, tmp_path):
    model = linear_onnx(path := tmp_path / "model.onnx", WEIGHT, SHAPE)
    model.graph.output.append(helper.make_tensor_value_info("rows", TensorProto.FLOAT, [1, len(WEIGHT)]))
    onnx.save(model, path, save_as_external_data=True, location="weights")
    import_model(path, tmp_path / "run", **STATED)
    (tmp_path / "weights").unlink()
    export_onnx(tmp_path / "run", tmp_path / "ours.onnx")
    import_model(tmp_path / "ours.onnx", tmp_path / "again")
    assert_same(tmp_path / "again", files, product(PLAIN))
    wanted = product(PLAIN)(torchvision.datasets.folder.pil_loader(files[0])).softmax(1).max().item()
    assert load(tmp_path / "ours.onnx", "cpu").classify(files)[0].confidence == pytest.approx(
        wanted, abs=1e-5
    )
    with pytest.raises(InputError, match="retarget it first"):
        export_onnx(tmp_path / "run", tmp_path / "ours.onnx", precision="int8")


class Unusual(nn.Module):
    def __init__(self):
        super().__init__()
        self.features = nn.Sequential(nn.Conv2d(3, 8, 3), nn.BatchNorm2d(8), nn.Softplus())
        self.power = nn.Parameter(torch.tensor(4.0))
        self.head = nn.Sequential(nn.Linear(8, 8), nn.GELU(), nn.Dropout(), nn.Linear(8, 3))

    def forward(self, images):
        return {"logits": self.head(self.features(images).pow(self.power).mean((2, 3)).pow(1 / self.power))}


def test_a_live_module_of_any_shape_keeps_its_answers_and_is_left_as_it_was(files, tmp_path):
    torch.manual_seed(0)
    import_model(model := shaken(Unusual()).train(), tmp_path / "run", **STATED)
    assert model.training
    assert_same(tmp_path / "run", files, lambda picture: model.eval()(PLAIN(picture)[None])["logits"])


def softmax(model, folder):
    model.graph.node[-1].op_type = "Softmax"


def custom_operator(model, folder):
    model.graph.node[-1].domain = "ai.onnx.contrib"


def data_outside(model, folder):
    (folder.parent / "outside").write_bytes((tensor := model.graph.initializer[0]).raw_data)
    onnx.external_data_helper.set_external_data(tensor, "../outside")
    tensor.ClearField("raw_data")


def linked_outside(model, folder):
    data_outside(model, folder)
    (folder / "link").symlink_to(folder.parent / "outside")
    model.graph.initializer[0].external_data[0].value = "link"


def swelling(model, folder):
    model.graph.initializer.append(numpy_helper.from_array(np.array([10**5, 10**5]), "sides"))
    model.graph.node.insert(0, helper.make_node("ConstantOfShape", ["sides"], ["zeros"]))


def two_outputs(model, folder):
    model.graph.output.append(helper.make_tensor_value_info("outputs", TensorProto.FLOAT, [1, 3]))


def two_inputs(model, folder):
    model.graph.input.append(helper.make_tensor_value_info("age", TensorProto.FLOAT, [1]))


def not_finite(model, folder):
    model.graph.initializer[0].CopyFrom(numpy_helper.from_array((WEIGHT / 0).numpy(), "weight"))


@pytest.mark.parametrize(
    ("change", "flags", "words"),
    [
        (None, {"mean": None}, "give --mean"),
        (None, {"classes": None}, "has 3 classes, and 0 are named"),
        (None, {"image_size": 64}, "takes 32 pixels only"),
        (softmax, {"multi_label": True}, "ends in a softmax"),
        (custom_operator, {}, "would need code from elsewhere"),
        (data_outside, {}, "outside the folder"),
        (linked_outside, {}, "outside the folder"),
        (swelling, {}, "limit of 268,435,456 numbers"),
        (two_outputs, {}, "'probabilities', 'outputs'; .* --weights-key"),
        (two_inputs, {}, "export it with one input"),
        (not_finite, {}, "not finite"),
        (lambda model, _: model.Clear(), {}, "damaged"),
    ],
)
def test_a_file_that_cannot_be_followed_safely_is_refused(change, flags, words, shift, tmp_path):
    (folder := tmp_path / "model").mkdir()
    model = linear_onnx(path := folder / "model.onnx", WEIGHT, SHAPE)
    if change:
        change(model, folder)
    path.write_bytes(model.SerializeToString())
    with pytest.raises(InputError, match=words):
        import_model(path, tmp_path / "run", **STATED | flags)
    with pytest.raises(InputError, match=words):
        evaluate(path, shift.test, **STATED | flags)


STUDENT = {"backbone": "resnet18.a1_in1k", "image_size": 64}
FLAGS = {"classes": CLASSES, "mean": [0], "std": [1]}


@pytest.fixture(scope="module")
def foreign(shift, tmp_path_factory):
    """The nearest of the source's class means, which the brighter target leads astray, and its run."""
    images = torchvision.datasets.ImageFolder(shift.source, transforms.ToTensor())
    pixels, labels = torch.utils.data.default_collate(list(images))
    means = torch.stack([pixels[labels == each].mean(0).flatten() for each in range(3)], 1)
    folder = tmp_path_factory.mktemp("foreign")
    linear_onnx(folder / "model.onnx", nn.functional.normalize(means, dim=0), [1, 3, SIDE, SIDE])
    import_model(folder / "model.onnx", folder / "run", **FLAGS)
    return folder / "model.onnx", folder / "run"


def test_a_foreign_file_is_scored_as_its_run_is(foreign, shift, capsys):
    file, run = foreign
    main(["evaluate", str(file), str(shift.source), "--json", "--classes", *CLASSES, "--mean=0", "--std=1"])
    result = json.loads(capsys.readouterr().out)
    assert result["accuracy"] > 0.8 and result == evaluate(run, shift.source)
    assert compare(file, run, shift.test, **FLAGS)["changed"] == 0
    with pytest.raises(InputError, match="knows its own classes"):
        evaluate(run, shift.test, bgr=True)


def test_the_next_command_of_a_comparison_keeps_the_flags(foreign, trained, shift, tmp_path, capsys):
    flags = ["--classes", *CLASSES, "--mean", "0.0", "--std", "1.0", "--bgr"]
    main(["compare", *map(str, [foreign[0], trained, shift.target, "--out", tmp_path / "page.html", *flags])])
    assert capsys.readouterr().out.endswith(f"{shlex.join(flags)}\n")


def test_a_black_box_teaches_a_better_model_that_is_an_ordinary_run(foreign, shift, tmp_path):
    unseen = write_domain(tmp_path / "unseen", 15, seed=4, low=170, high=200)
    summary = retarget(foreign[1], shift.target, tmp_path / "new", eval=unseen, **STUDENT)
    assert summary["eval_unadapted_accuracy"] == evaluate(foreign[1], unseen)["accuracy"]
    assert summary["eval_accuracy"] > summary["eval_unadapted_accuracy"] + 0.2

    job = NextRound.of(load_run(tmp_path / "new")).job(labels=[])
    assert plan_of(job).model.config == load_run(tmp_path / "new").record.config
    assert export_onnx(tmp_path / "new", tmp_path / "new.onnx")["difference"] < 1e-4
    again = retarget(tmp_path / "new", shift.target, tmp_path / "again", steps=10, eval=unseen)
    assert again["eval_accuracy"] > summary["eval_unadapted_accuracy"] + 0.2
    with pytest.raises(InputError, match="keeps its own network"):
        retarget(tmp_path / "new", shift.target, tmp_path / "other", **STUDENT)


def test_labels_and_stated_classes_overrule_a_black_box(foreign, shift, tmp_path):
    retarget(foreign[1], shift.source, tmp_path / "narrow", target_classes=["down", "across"], **STUDENT)
    before, after = (evaluate(run, shift.source)["per_class"] for run in (foreign[1], tmp_path / "narrow"))
    assert before["block"] > 0.8 and after["block"] == 0

    import_model(foreign[0], tmp_path / "wrong", **FLAGS | {"classes": CLASSES[1:] + CLASSES[:1]})
    summary = retarget(tmp_path / "wrong", shift.source, tmp_path / "mended", labels=shift.source, **STUDENT)
    assert summary["measured_accuracy"] > 0.6
    with pytest.raises(InputError, match="leave out --source"):
        retarget(foreign[1], shift.target, tmp_path / "other", source=shift.source)


def test_an_update_of_a_black_box_teaches_the_default_backbone(
    foreign, tiny_transformer, tmp_path, monkeypatch
):
    for module in ("plan", "plan_student"):
        monkeypatch.setattr(f"adapt.pipeline.{module}.DEFAULT_BACKBONE", tiny_transformer)
    second = {tiny_transformer: {"second_backbone": tiny_transformer, "second_image_size": SIDE}}
    monkeypatch.setattr("adapt.pipeline.plan_student.SECOND_BACKBONES", second)
    seen = traffic(tmp_path / "traffic", 3, seed=0)
    fill_store(tmp_path / "store", seen, dict(list(seen.items())[::3]))
    update(foreign[1], tmp_path / "store", tmp_path / "new", steps=2)
    record = load_run(tmp_path / "new").record
    assert record.config.backbone.name == "dinov2" and record.voters == ["second"]
