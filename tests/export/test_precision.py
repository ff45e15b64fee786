import numpy as np
import onnx
import onnx.parser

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
