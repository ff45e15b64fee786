"""Files with a range for deep images keep it, and those from before keep the rule that they had."""

from pathlib import Path

import numpy as np
import pytest
import torch

from adapt.images import FIRST_RELEASE, decode
from adapt.runs.run import load_run
from serve.classifier import Classifier
from tests.scientific_variants import tiff

HERE = Path(__file__).parent
DEEP_IMAGE = tiff(np.arange(256, dtype="u2").reshape(16, 16) // 4 + 700)
ANSWER = np.array([[0.3099904, 0.34002304, 0.34998655]])


def test_a_run_and_an_onnx_file_keep_their_range():
    run, classifier = load_run(HERE / "run-1-ranges"), Classifier(HERE / "model-1-range.onnx", "cpu")
    assert run.record.config.deep_rules == [(0, 16383), (682, 802)]
    assert run.record.config.spec == classifier.spec
    pixels = decode(DEEP_IMAGE, classifier.spec)[None]
    assert classifier.run(pixels).probabilities == pytest.approx(ANSWER, abs=1e-4)
    assert run.predictor()(torch.from_numpy(pixels))[0].numpy() == pytest.approx(ANSWER, abs=1e-4)


def test_those_of_the_first_release_take_ten_bits_for_twelve():
    for spec in (
        load_run(HERE / "run-1-small").record.config.spec,
        Classifier(HERE / "model-1.onnx").spec,
    ):
        assert spec.deep == FIRST_RELEASE and decode(DEEP_IMAGE, spec).max() == pytest.approx(
            763 / 4095 * 255, abs=1
        )
