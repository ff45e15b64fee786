"""A GPU whose session starts, and then fails at its first run, as it does when cuDNN is missing."""

import os
from pathlib import Path

import httpx
import numpy as np
import pytest

from adapt.errors import InputError
from benchmarks.serving.servers import free_port, our_server
from serve import classifier, sessions
from serve.classifier import Classifier
from serve.sessions import CPU, CUDA, MAX_BATCH
from serve.settings import PROJECT_ROOT
from tests.serve.clients import command
from tests.serve.tiny_model import card, write_model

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

    def run(self, *_):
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
    """Notes what a session on a GPU is given, and answers `output`."""

    def __init__(self, monkeypatch: pytest.MonkeyPatch, output: float) -> None:
        self.output, self.batches, real = output, [], sessions._session

        def session(runtime, path, providers, threads):
            self.options = dict(providers)
            return real(runtime, path, providers, threads) if providers[0][0] == CPU else self

        monkeypatch.setattr(sessions, "_session", session)
        monkeypatch.setattr(sessions._onnxruntime(), "preload_dlls", lambda: None)
        for module in (classifier, sessions):
            monkeypatch.setattr(module, "has_nvidia_gpu", lambda: True)

    def get_providers(self):
        return list(self.options)

    def run(self, _, inputs):
        self.batches.append(len(inputs["image"]))
        return [np.full(1, self.output)]


def test_a_gpu_on_which_the_model_overflows_is_not_used(
    model: Path, monkeypatch: pytest.MonkeyPatch, caplog: pytest.LogCaptureFixture
) -> None:
    PretendGpu(monkeypatch, np.nan)
    with pytest.raises(InputError, match=r"not finite.*export it as fp32"):
        Classifier(model, "cuda")
    assert Classifier(model, "auto").provider == CPU and "not finite" in caplog.text


def test_a_gpu_keeps_the_files_types_and_sees_the_range_of_batches_first(
    tmp_path: Path, monkeypatch: pytest.MonkeyPatch
) -> None:
    gpu = PretendGpu(monkeypatch, 1.0)
    loaded = Classifier(write_model(tmp_path / "m.onnx", card(precision="fp16").to_metadata()), "tensorrt")
    assert (gpu.options[loaded.provider], gpu.options[CUDA]["use_tf32"]) == ({}, "0")
    assert sorted(gpu.batches) == [1, MAX_BATCH]


def test_int8_stays_on_the_cpu(
    tmp_path: Path, monkeypatch: pytest.MonkeyPatch, caplog: pytest.LogCaptureFixture
) -> None:
    monkeypatch.setattr(classifier, "has_nvidia_gpu", lambda: True)
    model = write_model(tmp_path / "model.onnx", card(precision="int8").to_metadata())
    assert Classifier(model, "auto").provider == CPU and "int8" in caplog.text
    for device in ("cuda", "tensorrt"):
        with pytest.raises(InputError, match=r"is an int8 model.*--precision fp16"):
            Classifier(model, device)
