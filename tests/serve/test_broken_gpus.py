"""A GPU whose session starts, and then fails at its first run, as it does when cuDNN is missing."""

import operator
import os
from pathlib import Path

import httpx
import numpy as np
import onnx
import pytest

from adapt.errors import InputError
from benchmarks.serving.servers import free_port, our_server
from serve import classifier, sessions
from serve.classifier import Classifier
from serve.model import classify_each
from serve.sessions import CPU, CUDA, MAX_BATCH
from serve.settings import PROJECT_ROOT
from tests.serve.clients import command
from tests.serve.tiny_model import CLASSES, card, picture, write_model

SITECUSTOMIZE = """
import os
import serve.machine

serve.machine.has_nvidia_gpu = lambda: True
from serve import sessions

def fail():
    raise RuntimeError("cuDNN is unavailable")

class Broken:
    def get_providers(self):
        return [sessions.CUDA]

    def io_binding(self):
        {failure}

def session(runtime, path, providers, threads, real=sessions._session):
    runtime.preload_dlls = lambda: None
    return Broken() if providers[0][0] == sessions.CUDA else real(runtime, path, providers, threads)

sessions._session = session
"""
FAILURES = {"fail()": "cuDNN is unavailable", "os._exit(134)": "libraries crashed"}


@pytest.fixture(params=FAILURES)
def broken(request: pytest.FixtureRequest, tmp_path: Path) -> tuple[str, str]:
    """A PYTHONPATH under which every process has that GPU, and the words that tell of it."""
    (tmp_path / "sitecustomize.py").write_text(SITECUSTOMIZE.format(failure=request.param))
    return os.pathsep.join(map(str, (tmp_path, PROJECT_ROOT))), FAILURES[request.param]


def test_cuda_by_name_ends_with_one_line(model: Path, broken: tuple[str, str]) -> None:
    result = command("serve", model, "--port", free_port(), "--device", "cuda", PYTHONPATH=broken[0])
    (line,) = result.stderr.splitlines()
    assert result.returncode == 2 and broken[1] in line


def test_auto_serves_on_the_cpu_and_says_why(model: Path, broken: tuple[str, str]) -> None:
    with our_server(model, DWT_MEC_WORKERS="1", PYTHONPATH=broken[0]) as server:
        assert httpx.get(f"{server.url}/info", trust_env=False).json()["provider"] == CPU
        assert broken[1] in server.log.read_text()


class PretendGpu:
    """Notes what a session on a GPU is given. The CPU's provider does its work, on `model` if that is set."""

    def __init__(self, monkeypatch: pytest.MonkeyPatch, model: Path | None = None) -> None:
        self.batches, real = [], sessions._session

        def session(runtime, path, providers, threads):
            self.options = dict(providers)
            if providers[0][0] == CPU:
                return real(runtime, path, providers, threads)
            self.session = real(runtime, model or path, [(CPU, {})], threads)
            self.io_binding = self.session.io_binding
            return self

        monkeypatch.setattr(sessions, "_session", session)
        monkeypatch.setattr(sessions._onnxruntime(), "preload_dlls", lambda: None)
        for module in (classifier, sessions):
            monkeypatch.setattr(module, "has_nvidia_gpu", lambda: True)

    def get_providers(self):
        return list(self.options)

    def run_with_iobinding(self, binding):
        self.session.run_with_iobinding(binding)
        self.batches.append(binding.get_outputs()[0].shape()[0])


def test_a_gpu_on_which_the_model_overflows_is_not_used(
    model: Path, tmp_path: Path, monkeypatch: pytest.MonkeyPatch, caplog: pytest.LogCaptureFixture
) -> None:
    broken = onnx.load(model)
    broken.graph.initializer[1].raw_data = np.full(len(CLASSES), np.inf, np.float32).tobytes()
    onnx.save(broken, tmp_path / "broken.onnx")
    PretendGpu(monkeypatch, tmp_path / "broken.onnx")
    with pytest.raises(InputError, match=r"not finite.*export it as fp32"):
        Classifier(model, "cuda")
    assert Classifier(model, "auto").provider == CPU and "not finite" in caplog.text


def test_a_gpu_keeps_the_files_types_and_sees_the_range_of_batches_first(
    tmp_path: Path, monkeypatch: pytest.MonkeyPatch
) -> None:
    gpu = PretendGpu(monkeypatch)
    loaded = Classifier(write_model(tmp_path / "m.onnx", card(precision="fp16").to_metadata()), "tensorrt")
    assert (gpu.options[loaded.provider], gpu.options[CUDA]["use_tf32"]) == ({}, "0")
    assert sorted(gpu.batches) == [1, 8, MAX_BATCH]


@pytest.mark.parametrize(("count", "batches"), [(1, [1]), (2, [8]), (9, [32]), (35, [32, 8])])
def test_a_gpu_sees_few_shapes_and_gives_the_cpus_answers(monkeypatch, count, batches):
    path, gpu = PROJECT_ROOT / "tests/formats/model-2.onnx", PretendGpu(monkeypatch)
    on_cpu, on_gpu = Classifier(path, "cpu"), Classifier(path, "cuda")
    pixels = np.random.default_rng(0).integers(0, 256, (count, *on_cpu.spec.shape), np.uint8)
    gpu.batches.clear()
    for found, wanted in zip(on_gpu.run(pixels, True), on_cpu.run(pixels, True), strict=True):
        assert found == pytest.approx(wanted, abs=1e-4)
    assert gpu.batches == batches


@pytest.mark.parametrize(("device", "read_first"), [("cpu", 32), ("cuda", 64)])
def test_the_next_images_are_decoded_while_a_gpu_runs(model, monkeypatch, device, read_first):
    PretendGpu(monkeypatch)
    files = [*map(picture, CLASSES), b"junk"] * 8
    results = classify_each(Classifier(model, device), unread := iter(files), 1)
    first = next(results)
    assert len(files) - operator.length_hint(unread) == read_first
    assert [getattr(each.answer, "label", None) for each in (first, *results)] == [*CLASSES, None] * 8


def test_int8_stays_on_the_cpu(
    tmp_path: Path, monkeypatch: pytest.MonkeyPatch, caplog: pytest.LogCaptureFixture
) -> None:
    monkeypatch.setattr(classifier, "has_nvidia_gpu", lambda: True)
    model = write_model(tmp_path / "model.onnx", card(precision="int8").to_metadata())
    assert Classifier(model, "auto").provider == CPU and "int8" in caplog.text
    for device in ("cuda", "tensorrt"):
        with pytest.raises(InputError, match=r"is an int8 model.*--precision fp16"):
            Classifier(model, device)
