import numpy as np
import onnx
import onnx.parser
import onnxruntime

from export.precision import to_int8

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


def test_one_huge_channel_does_not_round_the_others_away(tmp_path):
    random, model = np.random.default_rng(0), onnx.parser.parse_model(TWO_READERS)
    sizes = np.float32([300] + [1] * 15)
    first, second = np.float32(random.normal(size=(2, 16, 8)) / sizes[:, None])
    constants = {"sizes": sizes, "first": first, "second": second}
    model.graph.initializer.extend(
        onnx.numpy_helper.from_array(each, name) for name, each in constants.items()
    )
    onnx.save(model, tmp_path / "fp32.onnx")
    seen, unseen = random.integers(256, size=(2, 8, 4, 16), dtype=np.uint8)
    to_int8(tmp_path / "fp32.onnx", tmp_path / "int8.onnx", seen)
    session = onnxruntime.InferenceSession(tmp_path / "int8.onnx", providers=["CPUExecutionProvider"])
    wanted = unseen * sizes @ (first + second)
    assert np.linalg.norm(session.run(None, {"image": unseen})[0] - wanted) < 0.03 * np.linalg.norm(wanted)
