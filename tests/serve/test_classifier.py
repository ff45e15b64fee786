import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import onnx
import pytest

from adapt.errors import InputError
from adapt.images import decode
from serve import classifier, sessions
from serve.classifier import Classifier
from serve.model_card import METADATA_KEY
from serve.settings import PROJECT_ROOT
from tests.serve.clients import id_of
from tests.serve.tiny_model import CLASSES, SPEC, card, first_card, picture, plain, write_model

without_gpu = pytest.mark.skipif(sessions.has_nvidia_gpu(), reason="this machine has a GPU")


def test_each_row_answers_its_own_image_across_several_runs(model: Path) -> None:
    pictures = np.stack([decode(picture(label), SPEC) for label in CLASSES])
    labels = np.random.default_rng(0).integers(len(CLASSES), size=2 * sessions.MAX_BATCH + 3)
    probabilities, signature, *_ = Classifier(model).run(pictures[labels])
    assert probabilities.argmax(axis=1).tolist() == labels.tolist()
    assert signature.shape == (len(labels), 3)


def test_the_card_comes_back_as_it_was_written_with_the_files_id(model: Path) -> None:
    loaded = Classifier(model, "cpu")
    written = card(identity={"id": id_of(model)})
    assert (loaded.card, loaded.spec, loaded.provider) == (written, SPEC, "CPUExecutionProvider")


def test_a_card_without_drift_gives_no_signature(tmp_path: Path) -> None:
    model = write_model(tmp_path / "model.onnx", first_card().to_metadata())
    assert Classifier(model).run(decode(plain(9), SPEC)[None]).signature is None


def edited_card(**changes: object) -> dict[str, str]:
    return {METADATA_KEY: json.dumps(card().model_dump() | changes)}


@pytest.mark.parametrize(
    ("metadata", "message"),
    [
        ({}, "no model card"),
        ({METADATA_KEY: "{"}, "damaged model card"),
        ({METADATA_KEY: '{"format_version": 5}'}, "version 5, newer"),
        (edited_card(thresholds=[0.5]), "not one for each class"),
        (edited_card(classes=[]), r"damaged model card \(classes"),
        (edited_card(channels=2), r"damaged model card \(channels"),
        (edited_card(resize="crop"), "resize rule 'crop'"),
        (edited_card(image_size=32), "does not match"),
        (edited_card(classes=["a", "b"]), "does not match"),
    ],
)
def test_a_file_with_a_wrong_card_is_refused(tmp_path: Path, metadata: dict[str, str], message: str) -> None:
    with pytest.raises(InputError, match=message):
        Classifier(write_model(tmp_path / "model.onnx", metadata))


def test_a_model_that_gives_nan_is_refused_as_it_warms_up(model: Path, tmp_path: Path) -> None:
    broken = onnx.load(model)
    broken.graph.initializer[1].raw_data = np.full(len(CLASSES), np.inf, np.float32).tobytes()
    onnx.save(broken, tmp_path / "broken.onnx")
    with pytest.raises(InputError, match=r"broken\.onnx are not finite"):
        Classifier(tmp_path / "broken.onnx")


@pytest.mark.parametrize("length", [0, 1000])
def test_a_truncated_file_is_refused(model: Path, tmp_path: Path, length: int) -> None:
    (tmp_path / "cut.onnx").write_bytes(model.read_bytes()[:length])
    with pytest.raises(InputError, match=r"cut\.onnx is damaged"):
        Classifier(tmp_path / "cut.onnx")


@without_gpu
@pytest.mark.parametrize("device", ["cuda", "tensorrt"])
def test_a_gpu_asked_for_by_name_must_exist(model: Path, device: str) -> None:
    with pytest.raises(InputError, match="needs an NVIDIA GPU"):
        Classifier(model, device)


@without_gpu
def test_a_provider_that_fails_to_load_is_never_reported_as_running(
    model: Path, monkeypatch: pytest.MonkeyPatch, caplog: pytest.LogCaptureFixture
) -> None:
    for module in (classifier, sessions):
        monkeypatch.setattr(module, "has_nvidia_gpu", lambda: True)
    monkeypatch.setattr(sessions._onnxruntime(), "preload_dlls", lambda: None)  # they are gigabytes
    with pytest.raises(InputError, match="CUDAExecutionProvider cannot start"):
        Classifier(model, "cuda")
    with pytest.raises(InputError, match="TensorrtExecutionProvider cannot start"):
        Classifier(model, "tensorrt")
    assert Classifier(model, "auto").provider == "CPUExecutionProvider"
    assert "Running on the CPU" in caplog.text


def test_onnx_runtime_is_imported_only_with_its_telemetry_off(model: Path) -> None:
    script = f"""
import os, sys
os.environ.pop("ORT_DISABLE_TELEMETRY", None)
def stop_at_import(event, arguments):
    if event == "import" and arguments[0] == "onnxruntime":
        print(os.environ.get("ORT_DISABLE_TELEMETRY"), flush=True)
        os._exit(0)
sys.addaudithook(stop_at_import)
from serve.classifier import Classifier
Classifier({str(model)!r})
"""
    assert subprocess.check_output([sys.executable, "-c", script], cwd=PROJECT_ROOT, text=True) == "1\n"
