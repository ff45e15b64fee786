"""Small models as other programs save them, and the check that a run gives a model's own answers."""

import numpy as np
import onnx
import timm
import torch
from onnx import TensorProto, helper, numpy_helper
from PIL import Image
from torchvision import transforms

from adapt.runs.run import load_run

NAMES = ["zebra", "ant", "moth"]
PIXELS = {"image_size": 32, "mean": [0.4, 0.5, 0.6], "std": [0.2, 0.3, 0.25]}
PLAIN = transforms.Compose(
    [transforms.Resize((32, 32)), transforms.ToTensor(), transforms.Normalize(PIXELS["mean"], PIXELS["std"])]
)
STATED = PIXELS | {"classes": NAMES, "resize": "stretch-bilinear"}


def shaken(model):
    """New networks have heads of zeros and idle BatchNorms, which would hide mistakes."""
    for name, tensor in model.state_dict().items():
        if tensor.is_floating_point():
            tensor += 0.05 * (torch.rand_like(tensor) - 0.5 * ("var" not in name))
    return model.eval()


def resnet(seed=0, **options):
    torch.manual_seed(seed)
    return shaken(timm.create_model("test_resnet", **{"num_classes": 3} | options))


def under(prefix, model):
    return {f"{prefix}.{key}": each for key, each in model.state_dict().items()}


def assert_same(run, files, logits, tolerance=2e-5):
    run = load_run(run)
    with torch.no_grad():
        wanted = torch.cat([logits(Image.open(file)) for file in files])
    found = run.answer(run.target_name(), list(map(str, files)), torch.device("cpu"))
    torch.testing.assert_close(found.log(), wanted.log_softmax(1), atol=tolerance, rtol=1e-4)
    assert run.classes == NAMES[: wanted.shape[1]]


def linear_onnx(path, weight, shape, last="Identity", kind=TensorProto.FLOAT, opset=13, **metadata):
    """One product over all the pixels. It has the names of our own files, and any batch size built in."""
    batch = shape[0] if isinstance(shape[0], int) else -1
    constants = {"weight": np.float32(weight), "shape": np.array([batch, len(weight)])}
    graph = helper.make_graph(
        [
            helper.make_node("Cast", ["image"], ["pixels"], to=TensorProto.FLOAT),
            helper.make_node("Reshape", ["pixels", "shape"], ["rows"]),
            helper.make_node("MatMul", ["rows", "weight"], ["outputs"]),
            helper.make_node(last, ["outputs"], ["probabilities"]),
        ],
        "linear",
        [helper.make_tensor_value_info("image", kind, shape)],
        [helper.make_tensor_value_info("probabilities", TensorProto.FLOAT, [shape[0], weight.shape[1]])],
        [numpy_helper.from_array(value, name) for name, value in constants.items()],
    )
    model = helper.make_model(graph, opset_imports=[helper.make_opsetid("", opset)], ir_version=8)
    helper.set_model_props(model, metadata)
    onnx.save(model, path)
    return model
