"""A real ONNX classifier small enough to reason about: it names the way the clean picture is turned.

Its signature is ten times each channel's mean, less mid-grey, and its novelty is the largest of the three.
For pure black its output is NaN.
"""

import itertools
from pathlib import Path
from typing import Any

import numpy as np
import onnx
from onnx import numpy_helper, parser
from PIL import Image

from adapt.images import PixelSpec, decode
from serve.model_card import DriftRule, ModelCard
from tests.image_variants import STORED_AS, clean_picture, encode

SPEC = PixelSpec(16, 3)
LUMA = np.array([0.299, 0.587, 0.114]) / 255
CLASSES = ["upright", "mirrored", "upside down", "=1+1", "<img src=x onerror=alert(1)>", "左, 転", "g", "h"]
DRIFT = DriftRule(window=6, threshold=1.0)
_NUMBERS = itertools.count()

GRAPH = """
<ir_version: 10, opset_import: ["" : 18]>
tiny (uint8[N, 16, 16, 3] image) => (float[N, 8] probabilities, float[N, 3] signature, float[N] novelty) {
    pixels = Cast<to = 1>(image)
    flat = Flatten(pixels)
    scores = Gemm(flat, weights, bias)
    total = ReduceSum(flat, last)
    one_unless_black = Div(total, total)
    logits = Mul(scores, one_unless_black)
    probabilities = Softmax(logits)
    means = ReduceMean<keepdims = 0>(pixels, sides)
    centred = Sub(means, grey)
    signature = Div(centred, unit)
    novelty = ReduceMax<keepdims = 0>(signature, last)
}
"""


def picture(label: str) -> bytes:
    """A PNG that the model gives this label."""
    turn = STORED_AS[CLASSES.index(label) + 1]
    return encode(Image.fromarray(turn(np.asarray(clean_picture()))))


def unseen(label: str = "upright") -> bytes:
    """The same picture, as a file that no store has had."""
    return picture(label) + b"%d" % next(_NUMBERS)


def plain(level: int, side: int = 8, format: str = "PNG") -> bytes:
    return encode(Image.new("RGB", (side, side), (level,) * 3), format)


def card(**changes: Any) -> ModelCard:
    fields = {"classes": CLASSES, "image_size": 16, "channels": 3, "precision": "fp32", "target": "studio"}
    return ModelCard(**{**fields, "drift": DRIFT, "novelty_threshold": 1.0, **changes})


def first_card() -> ModelCard:
    """That of a file with probabilities alone."""
    return card(drift=None, novelty_threshold=None)


def write_model(path: Path, metadata: dict[str, str] | None = None) -> Path:
    # Nearest prototype by brightness, so that a grey copy of a picture keeps its label.
    prototypes = np.stack([(decode(picture(label), SPEC) @ LUMA).ravel() for label in CLASSES])
    constants = {
        "weights": np.float32(np.kron(prototypes, LUMA).T),
        "bias": np.float32(-np.square(prototypes).sum(axis=1) / 2),
        "last": np.array([1]),
        "sides": np.array([1, 2]),
        "grey": np.array(128, np.float32),
        "unit": np.array(25.5, np.float32),
    }
    model = parser.parse_model(GRAPH)
    model.graph.initializer.extend(numpy_helper.from_array(value, name) for name, value in constants.items())
    onnx.helper.set_model_props(model, card().to_metadata() if metadata is None else metadata)
    onnx.save(model, path)
    return path
