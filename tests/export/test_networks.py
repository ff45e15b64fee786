"""Each kind of network, in each precision, as other programs open it."""

import subprocess
import sys

import httpx
import numpy as np
import onnx
import onnxruntime
import pytest
from onnxruntime.quantization import quantize_dynamic

from adapt.images import decode
from adapt.runs.run import load_run
from benchmarks.serving.servers import our_server
from export.fp16 import to_fp16
from export.int8 import to_int8
from export.onnx import export_onnx
from serve.classifier import Classifier
from serve.sessions import CPU, MAX_BATCH, largest_batch
from tests.export.plain import opens_in_a_plain_session
from tests.families import publish

PRECISIONS = ["fp32", "fp16", "int8"]
EXPORT_EACH = f"""
import sys
from export.onnx import export_onnx
for precision in {PRECISIONS}:
    export_onnx(sys.argv[1] + "/run", sys.argv[1] + "/" + precision + ".onnx", precision=precision)
"""


@pytest.fixture(scope="module")
def siglip(shift, tmp_path_factory, pytestconfig):
    """A run with the default backbone's operators, and its three files. A crash must not end the suite."""
    root = tmp_path_factory.mktemp("siglip")
    _, processor = publish("siglip", root / "backbone")
    # Random weights barely tell the washed-out images apart, so rounding would decide their labels.
    processor.image_mean, processor.image_std = [0.7] * 3, [0.1] * 3
    processor.save_pretrained(root / "backbone")
    shift.train(root / "run", backbone=str(root / "backbone"), steps=150)
    subprocess.run([sys.executable, "-c", EXPORT_EACH, root], check=True, cwd=pytestconfig.rootpath)
    return root


@pytest.fixture(scope="module", params=["siglip", "dinov2", "resnet", "small"])
def network(request, shift, tiny_transformer, tmp_path_factory):
    """Its folder of files, and some images of the target."""
    if request.param == "siglip":
        root = request.getfixturevalue("siglip")
        return root, load_run(root / "run").target_sample()
    root = tmp_path_factory.mktemp(request.param)
    if request.param == "resnet":
        publish("resnet", root / "backbone")
    backbone = {"dinov2": tiny_transformer, "resnet": str(root / "backbone")}.get(request.param)
    shift.train(root / "run", backbone=backbone)
    pixels = load_run(root / "run").target_sample()
    export_onnx(root / "run", root / "fp32.onnx")
    to_fp16(root / "fp32.onnx", root / "fp16.onnx")
    to_int8(root / "fp32.onnx", root / "int8.onnx", pixels[:16])
    return root, pixels


@pytest.mark.parametrize("precision", PRECISIONS)
def test_a_file_opens_in_a_plain_session_and_no_answer_depends_on_its_batch(network, precision):
    root, pixels = network
    file = root / f"{precision}.onnx"
    assert opens_in_a_plain_session(file)
    session = onnxruntime.InferenceSession(file, providers=[CPU])
    noise = np.random.default_rng(0).integers(256, size=pixels[:3].shape, dtype=np.uint8)
    images = np.concatenate([pixels[:12], 255 - pixels[:3], 0 * pixels[:1], noise])
    alone = [session.run(None, {"image": image[None]}) for image in images]
    for rows in (range(len(images)), [3, 18], [15, 0, 0, 13, 7]):
        for place, together in enumerate(session.run(None, {"image": images[list(rows)]})):
            wanted = np.concatenate([alone[row][place] for row in rows])
            np.testing.assert_allclose(together, wanted, rtol=1e-5, atol=1e-5 * np.abs(wanted).max())


@pytest.mark.parametrize("precision", PRECISIONS)
def test_the_default_kind_of_backbone_answers_over_http_as_its_file_does(siglip, shift, precision):
    paths = sorted(shift.test.glob("*/*"))[::3]
    files = [("images", path.read_bytes()) for path in paths]
    with our_server(siglip / f"{precision}.onnx", DWT_MEC_WORKERS="1") as server:
        answers = httpx.post(f"{server.url}/classify_batch", files=files, timeout=60, trust_env=False).json()
    own = Classifier(siglip / f"{precision}.onnx", "cpu")
    wanted = own.run(np.stack([decode(path, own.spec) for path in paths])).probabilities
    assert [answer["label"] for answer in answers] == [own.card.classes[each] for each in wanted.argmax(1)]
    assert [answer["confidence"] for answer in answers] == pytest.approx(wanted.max(1), abs=1e-4)
    assert len({answer["label"] for answer in answers}) > 1


def test_every_linear_layer_of_an_int8_transformer_runs_in_integers(siglip, tmp_path):
    options = onnxruntime.SessionOptions()
    options.optimized_model_filepath, options.log_severity_level = str(tmp_path / "run.onnx"), 3
    onnxruntime.InferenceSession(siglip / "int8.onnx", options, providers=[CPU])
    operators = [node.op_type for node in onnx.load(tmp_path / "run.onnx").graph.node]
    assert operators.count("MatMulIntegerToFloat") == 12  # six in the one block, and six in the pooling
    assert "DequantizeLinear" not in operators


def test_only_an_int8_file_with_one_range_for_its_batch_is_run_an_image_at_a_time(siglip, tmp_path):
    card = Classifier(siglip / "int8.onnx", "cpu").card
    model = onnx.load(siglip / "fp32.onnx")
    model.graph.ClearField("value_info")  # ONNX Runtime 1.24 transposes weights, and keeps their old shapes
    quantize_dynamic(model, tmp_path / "earlier.onnx", ["MatMul"])
    assert largest_batch(tmp_path / "earlier.onnx", card) == 1
    assert largest_batch(siglip / "int8.onnx", card) == MAX_BATCH
