"""Checks made once, before a Bento is built or a worker starts. BentoML would restart a bad one for ever."""

import multiprocessing
import os
import sys
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from pathlib import Path

from adapt.errors import InputError
from serve.classifier import Classifier
from serve.machine import Device, has_nvidia_gpu
from serve.settings import BUNDLED_MODEL, Settings, variable
from serve.web.sites import is_loopback


def check_bundled_model() -> None:
    if BUNDLED_MODEL.is_symlink():
        raise InputError(f"{BUNDLED_MODEL} is a link, and the Bento would get the link alone. Copy the file.")
    _load(BUNDLED_MODEL, "cpu")


def check_model(settings: Settings) -> str:
    """Gives its id. If the GPU's libraries crash under device `auto`, workers are told to take the CPU."""
    if settings.device == "cpu" or (settings.device == "auto" and not has_nvidia_gpu()):
        return _load(settings.model, "cpu", settings.novelty_threshold)
    # A process keeps its CUDA context for life, and this one only supervises the workers.
    try:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as child:
            return child.submit(_load, settings.model, settings.device, settings.novelty_threshold).result()
    except BrokenProcessPool:  # cuDNN aborts the process when a part of it is missing
        problem = "the GPU's libraries crashed on this model. Install `onnxruntime-gpu[cuda,cudnn]` again"
        if settings.device != "auto":
            raise InputError(f"{problem}, or use device cpu.") from None
        model_id = _load(settings.model, "cpu", settings.novelty_threshold)
        print(f"warning: running on the CPU, since {problem}.", file=sys.stderr)
        os.environ[variable("device")] = "cpu"
        return model_id


def warn_if_exposed(host: str, settings: Settings) -> None:
    if settings.token is None and not is_loopback(host):
        print(
            f"warning: listening on {host} without a token, so anyone who can reach this port can use the "
            f"model. Set {variable('token')}.",
            file=sys.stderr,
        )


def _load(model: Path, device: Device, novelty_threshold: float | None = None) -> str:
    return Classifier(model, device, novelty_threshold=novelty_threshold).id
