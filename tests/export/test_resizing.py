import numpy as np
import onnx
import onnx.parser
import onnxruntime
import pytest
from PIL import Image

from adapt.images import PixelSpec, decode
from export.resizing import add_resize
from serve.sessions import FixedBatches
from tests.image_variants import encode
from tests.serve.tiny_model import card

PASSING_ON = """
<ir_version: 9, opset_import: ["": 20]>
same (uint8[N, {0}, {1}, {2}] image) => (float[N, {0}, {1}, {2}] pixels) {{ pixels = Cast<to = 1>(image) }}
"""


@pytest.mark.parametrize(
    "spec",
    [
        PixelSpec(16, 3),
        PixelSpec((12, 20), 1, resize="pad-bicubic"),
        PixelSpec((12, 20), 3, resize="crop-bilinear"),
        PixelSpec(16, 3, resize="crop-bilinear-19-torchvision"),
        PixelSpec(16, 3, resize="crop-bicubic-19-transformers"),
        PixelSpec(16, 3, resize="stretch-bicubic-20x24"),
        PixelSpec(16, 3, resize="stretch-nearest"),
    ],
    ids=lambda spec: spec.resize,
)
def test_the_graph_gives_the_pixels_that_the_server_would(spec):
    model = onnx.parser.parse_model(PASSING_ON.format(*spec.shape))
    add_resize(model.graph, spec)
    onnx.checker.check_model(model, full_check=True)
    session = onnxruntime.InferenceSession(model.SerializeToString(), providers=["CPUExecutionProvider"])
    assert [each.shape for each in session.get_inputs()] == [["N", "H", "W", spec.channels]]
    random = np.random.default_rng(0)
    for shape in [(75, 101), (90, 33), (16, 16), (16, 41), (41, 16), (7, 9), (40, 9), (1, 1), (2, 150)]:
        pictures = random.integers(48, 208, (2, *shape, spec.channels), np.uint8)  # which nothing clips
        images = [Image.fromarray(each if spec.channels == 3 else each[..., 0]) for each in pictures]
        wanted = np.stack([decode(encode(each), spec) for each in images])
        assert np.abs(session.run(None, {"image": pictures})[0] - wanted).max() <= 2, shape
    own = card(image_size=spec.size, channels=spec.channels, resize=spec.resize, any_size=True)
    assert (session.run(None, own.feed(wanted))[0] == wanted).all()
    assert (FixedBatches(session).run(["pixels"], own.feed(wanted))[0] == wanted).all()  # as on a GPU
