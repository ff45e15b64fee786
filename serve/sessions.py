"""ONNX Runtime sessions on the CPU, CUDA and TensorRT."""

import contextlib
import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from adapt.errors import InputError
from serve.machine import Device, has_nvidia_gpu
from serve.model_card import INPUT, ModelCard

if TYPE_CHECKING:
    from onnxruntime import InferenceSession

CPU = "CPUExecutionProvider"
CUDA = "CUDAExecutionProvider"
TENSORRT = "TensorrtExecutionProvider"

MAX_BATCH = 32
"""The most images in one run: it bounds memory, and TensorRT builds its engine for this range."""

Provider = tuple[str, dict[str, str]]


def cpu_session(path: Path, threads: int) -> "InferenceSession":
    if not path.is_file():
        raise InputError(f"{path} is not a file. Write a model with `python -m export.onnx RUN --out FILE`.")
    runtime = _onnxruntime()
    try:
        return _session(runtime, path, [(CPU, {})], threads)
    except Exception as error:  # ONNX Runtime's errors share no narrower base class
        raise InputError(
            f"{path} is damaged, or no ONNX model that this version can load ({_gist(error)}). "
            "Copy or export it again."
        ) from None


def gpu_session(path: Path, card: ModelCard, device: Device, threads: int) -> "InferenceSession":
    """A session that really runs on the GPU, or an `InputError` that says why there is none."""
    if card.precision == "int8":
        # CUDA lacks the operators of such a file, and TensorRT rejects its zero points.
        raise InputError(
            f"{path} is an int8 model, which only the CPU runs well. Use device cpu, or export it with "
            f"--precision fp16 for device {device}."
        )
    if not has_nvidia_gpu():
        raise InputError(
            f"device {device} needs an NVIDIA GPU and its driver, and found none. Use device cpu."
        )
    runtime = _onnxruntime()
    providers = gpu_providers(card, device)
    wanted = providers[0][0]
    with contextlib.redirect_stdout(sys.stderr):  # it prints its complaints, and stdout may be a CSV
        runtime.preload_dlls()
    try:
        session = _session(runtime, path, providers, threads)
        # A provider whose libraries are missing is dropped without an exception.
        if session.get_providers()[0] == wanted:
            # cuDNN loads at the first convolution, and memory runs out at the largest batch.
            shape = MAX_BATCH, card.image_size, card.image_size, card.channels
            session.run(None, {INPUT: np.zeros(shape, np.uint8)})
            return session
        reason = "its libraries did not load"
    except Exception as error:
        reason = _gist(error)
    libraries = "TensorRT and " if wanted == TENSORRT else ""
    raise InputError(
        f"{wanted} cannot start ({reason}). Install {libraries}`onnxruntime-gpu[cuda,cudnn]`, "
        "or use device cpu."
    )


def gpu_providers(card: ModelCard, device: Device) -> list[Provider]:
    """Providers in order of preference; each takes the nodes that those before it cannot."""
    # The default, an exhaustive search, would run anew for each batch size while requests wait.
    providers: list[Provider] = [(CUDA, {"cudnn_conv_algo_search": "HEURISTIC"}), (CPU, {})]
    if device != "tensorrt":
        return providers
    image = f"{card.image_size}x{card.image_size}x{card.channels}"
    options = {
        # One engine for every batch size; without a profile, each new size rebuilds it.
        "trt_profile_min_shapes": f"{INPUT}:1x{image}",
        "trt_profile_opt_shapes": f"{INPUT}:{MAX_BATCH // 4}x{image}",
        "trt_profile_max_shapes": f"{INPUT}:{MAX_BATCH}x{image}",
        "trt_fp16_enable": str(card.precision == "fp16"),
    }
    return [(TENSORRT, options), *providers]


def _onnxruntime() -> Any:
    # Official builds report to Microsoft unless this is set before the import.
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
    import onnxruntime

    onnxruntime.disable_telemetry_events()  # for a process that had imported it already
    return onnxruntime


def _session(runtime: Any, path: Path, providers: list[Provider], threads: int) -> "InferenceSession":
    options = runtime.SessionOptions()
    options.intra_op_num_threads = threads
    options.log_severity_level = 4  # a failure is raised as well, and we report it once
    # A spinning thread would take the cores from the decoders and the event loop.
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")
    # With fallback, a failed run would move the session to the CPU behind our back.
    return runtime.InferenceSession(path, options, providers=providers, enable_fallback=False)


def _gist(error: Exception) -> str:
    """The end of ONNX Runtime's message, which starts with codes and C++ signatures."""
    return " ".join(str(error).split()).rpartition("failed:")[2][-160:].strip(" .")
