import asyncio
import threading
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pytest

from serve.classifier import Outputs
from serve.settings import Settings
from serve.worker.pipeline import Pipeline
from tests.serve.tiny_model import picture

PATIENCE = 60


@pytest.fixture
def pipeline(model: Path, tmp_path: Path) -> Iterator[Pipeline]:
    started = Pipeline(Settings(model=model, device="cpu", workers=64), tmp_path)
    yield started
    started.close()


def test_a_stuck_model_leaves_the_event_loop_free_and_its_images_get_504(
    pipeline: Pipeline, monkeypatch: pytest.MonkeyPatch
) -> None:
    let_go, run = threading.Event(), pipeline.classifier.run

    def stuck(pixels: np.ndarray, heat_map: bool) -> Outputs:
        let_go.wait(PATIENCE)
        return run(pixels)

    monkeypatch.setattr(pipeline.classifier, "run", stuck)
    with monkeypatch.context() as impatient:
        impatient.setattr("serve.worker.pipeline.ANSWER_SECONDS", 0.2)
        late = asyncio.run(pipeline.classify(picture("mirrored"), 1))
    let_go.set()
    assert late.response().status_code == 504
    assert asyncio.run(pipeline.classify(picture("mirrored"), 1)).label == "mirrored"
