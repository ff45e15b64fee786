import numpy as np
import onnx
import onnx.parser
import onnxruntime
import pytest

from adapt.errors import InputError
from export.fp16 import run_in_fp16, to_fp16
from export.int8 import to_int8
from export.verification import compare_with_float32
from tests.export.plain import opens_in_a_plain_session
from tests.serve.tiny_model import card

ONE_CONVOLUTION = """
<ir_version: 9, opset_import: ["": 20]>
convolve (uint8[N, 1, 4, 4] image) => (float[N, 1, 4, 4] answer) <float[1, 1, 1, 1] kernel = {1}> {
    [cast] values = Cast<to = 1>(image)
    [conv] convolved = Conv(values, kernel)
    [last] answer = Neg(convolved)
}
"""


def test_one_extreme_image_does_not_set_the_int8_ranges(tmp_path):
    onnx.save(onnx.parser.parse_model(ONE_CONVOLUTION), tmp_path / "fp32.onnx")
    pixels = np.full((128, 1, 4, 4), 10, np.uint8)
    pixels[0] = 250
    to_int8(tmp_path / "fp32.onnx", tmp_path / "int8.onnx", pixels)
    constants = {each.name: each for each in onnx.load(tmp_path / "int8.onnx").graph.initializer}
    assert round(255 * onnx.numpy_helper.to_array(constants["convolved_scale"]).item()) == 25


TWO_READERS = """
<ir_version: 9, opset_import: ["": 20]>
project (uint8[N, 4, 16] image) => (float[N, 4, 8] answer) {
    [cast] values = Cast<to = 1>(image)
    [scale] tokens = Mul(values, sizes)
    [query] queries = MatMul(tokens, first)
    [key] keys = MatMul(tokens, second)
    [last] answer = Add(queries, keys)
}
"""


@pytest.mark.parametrize("opset", [17, 18, 21, 23])
def test_one_huge_channel_does_not_round_the_others_away(tmp_path, opset):
    random, model = np.random.default_rng(0), onnx.parser.parse_model(TWO_READERS)
    model.opset_import[0].version = opset
    sizes = np.float32([300] + [1] * 15)
    first, second = np.float32(random.normal(size=(2, 16, 8)) / sizes[:, None])
    constants = {"sizes": sizes, "first": first, "second": second}
    model.graph.initializer.extend(
        onnx.numpy_helper.from_array(each, name) for name, each in constants.items()
    )
    onnx.save(model, tmp_path / "fp32.onnx")
    seen, unseen = random.integers(256, size=(2, 8, 4, 16), dtype=np.uint8)
    to_int8(tmp_path / "fp32.onnx", tmp_path / "int8.onnx", seen)
    onnx.checker.check_model(tmp_path / "int8.onnx", full_check=True)
    session = onnxruntime.InferenceSession(tmp_path / "int8.onnx", providers=["CPUExecutionProvider"])
    unseen[0, 0] = 0  # a token with no range
    wanted = unseen * sizes @ (first + second)
    assert np.linalg.norm(session.run(None, {"image": unseen})[0] - wanted) < 0.03 * np.linalg.norm(wanted)


TOKENS_FIRST = """
<ir_version: 9, opset_import: ["": 20]>
project (uint8[N, 2, 2] image) => (float[2, N, 3] answer) <float[2, 3] weights = {1, 2, 3, 4, 5, 6}> {
    [cast] tokens = Cast<to = 1>(image)
    [turn] turned = Transpose<perm = [1, 0, 2]>(tokens)
    [project] projected = MatMul(turned, weights)
    [last] answer = Relu(projected)
}
"""


def test_a_linear_layer_on_transposed_tokens_opens_in_fp16(tmp_path):
    onnx.save(onnx.parser.parse_model(TOKENS_FIRST), tmp_path / "fp32.onnx")
    to_fp16(tmp_path / "fp32.onnx", tmp_path / "fp16.onnx")
    assert opens_in_a_plain_session(tmp_path / "fp16.onnx")
    pixels = np.arange(12, dtype=np.uint8).reshape(3, 2, 2)
    wanted = pixels.transpose(1, 0, 2) @ [[1, 2, 3], [4, 5, 6]]
    assert run_in_fp16(tmp_path / "fp16.onnx", pixels)[0].tolist() == wanted.tolist()


THERE_AND_BACK = """
<ir_version: 9, opset_import: ["": 20]>
scale (uint8[N, 1, 1, 3] image) => (float[N, 3] probabilities, float[N] novelty)
<float factor = {1000}, float large = {1000000}, float near = {999999}, int64[1] last = {1}> {
    [cast] pixels = Cast<to = 1>(image)
    [flatten] flat = Flatten(pixels)
    [there] scaled = Mul(flat, factor)
    [back] logits = Div(scaled, factor)
    [softmax] probabilities = Softmax(logits)
    [peak] peak = ReduceMax<keepdims = 0>(flat, last)
    [add] raised = Add(peak, large)
    [subtract] novelty = Sub(raised, near)
}
"""


@pytest.fixture
def halved(tmp_path):
    model = onnx.parser.parse_model(THERE_AND_BACK)
    promise = card(classes=list("abc"), image_size=1, drift=None)
    onnx.helper.set_model_props(model, promise.to_metadata())
    onnx.save(model, tmp_path / "fp32.onnx")
    onnx.helper.set_model_props(model, promise.model_copy(update={"precision": "fp16"}).to_metadata())
    onnx.save(model, tmp_path / "fp16.onnx")
    to_fp16(tmp_path / "fp16.onnx", tmp_path / "fp16.onnx")
    return tmp_path / "fp16.onnx", tmp_path / "fp32.onnx"


def test_a_model_that_overflows_in_fp16_is_refused(halved):
    pixels = np.uint8([[1, 2, 60], [1, 2, 100]]).reshape(2, 1, 1, 3)  # 60,000 fits, and 100,000 does not
    assert compare_with_float32(*halved, pixels[:1])[0] == 1
    with pytest.raises(InputError, match=r"overflows on 1 of 2 images.*export as fp32"):
        compare_with_float32(*halved, pixels)


def test_the_nodes_kept_in_float32_are_not_rounded_in_between(halved):
    probabilities, novelty = run_in_fp16(halved[0], np.uint8([[[[0, 0, 20]]]]))
    assert novelty.tolist() == [21]
    assert probabilities[0, 0] == pytest.approx(np.exp(-20), rel=1e-3)  # which fp16 would round to zero
