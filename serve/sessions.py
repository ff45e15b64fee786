"""ONNX Runtime sessions on the CPU, CUDA and TensorRT."""

import contextlib
import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from adapt.errors import InputError
from serve.machine import Device, has_nvidia_gpu
from serve.model_card import HEAT_MAP, INPUT, ModelCard

if TYPE_CHECKING:
    from onnxruntime import InferenceSession

CPU = "CPUExecutionProvider"
CUDA = "CUDAExecutionProvider"
TENSORRT = "TensorrtExecutionProvider"

MAX_BATCH = 32
"""The most images in one run: it bounds memory, and TensorRT builds its engine for this range."""

GPU_BATCHES = (1, 8, MAX_BATCH)

Provider = tuple[str, dict[str, str]]


class FixedBatches:
    """Runs a session on few shapes, since a GPU plans its convolutions anew as the shape changes."""

    def __init__(self, session: "InferenceSession") -> None:
        self._session, self.get_providers = session, session.get_providers
        self._as_value = _onnxruntime().OrtValue.ortvalue_from_numpy

    def run(self, names: list[str], feed: dict[str, NDArray[Any]]) -> list[NDArray[Any]]:
        count = len(pixels := feed[INPUT])
        size = next(size for size in GPU_BATCHES if size >= count)
        padded = pixels if size == count else pixels.take(range(size), 0, mode="wrap")
        # `bind_cpu_input` would refuse an input that has a default.
        inputs = {name: self._as_value(each) for name, each in (feed | {INPUT: padded}).items()}
        binding = self._session.io_binding()  # of this call alone, since threads share the session
        for name, value in inputs.items():
            binding.bind_ortvalue_input(name, value)
        for name in names:
            binding.bind_output(name)
        self._session.run_with_iobinding(binding)
        return [output[:count] for output in binding.copy_outputs_to_cpu()]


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


def gpu_session(path: Path, card: ModelCard, device: Device, threads: int) -> FixedBatches:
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
    cuda = {
        # The default, an exhaustive search, would run anew for each batch size while requests wait.
        "cudnn_conv_algo_search": "HEURISTIC",
        "use_tf32": "0",  # by default, float32 is multiplied with only the ten bits of fp16
    }
    providers: list[Provider] = [(CUDA, cuda), (CPU, {})]  # each takes the nodes that those before cannot
    # TensorRT gets no options. `trt_fp16_enable` would make it ignore the file's types, which Attention
    # and the nodes kept in float32 need, and a profile of shapes would bar a graph that it shares with CUDA.
    if device == "tensorrt":
        providers.insert(0, (TENSORRT, {}))
    wanted = providers[0][0]
    with contextlib.redirect_stdout(sys.stderr):  # it prints its complaints, and stdout may be a CSV
        runtime.preload_dlls()
    try:
        session = FixedBatches(_session(runtime, path, providers, threads))
        # A provider whose libraries are missing is dropped without an exception.
        if session.get_providers()[0] != wanted:
            raise RuntimeError("its libraries did not load")
        # cuDNN loads at the first convolution, memory runs out at the largest batch, and TensorRT builds
        # its engines for the range of sizes that it has seen.
        names = card.outputs + [HEAT_MAP] * card.heat_map
        runs = [session.run(names, card.feed(trial_pixels(card, n))) for n in reversed(GPU_BATCHES)]
    except Exception as error:
        libraries = "TensorRT and " if wanted == TENSORRT else ""
        raise InputError(
            f"{wanted} cannot start ({_gist(error)}). Install {libraries}`onnxruntime-gpu[cuda,cudnn]`, "
            "or use device cpu."
        ) from None
    if not all(np.isfinite(output).all() for outputs in runs for output in outputs):
        raise InputError(
            f"on {wanted}, the outputs of {path} are not finite. If it is fp16, it overflows: export it as "
            "fp32, or use device cpu."
        )
    return session


def largest_batch(path: Path, card: ModelCard) -> int:
    """An int8 transformer of an earlier release takes one range over its batch, so each image runs alone."""
    return 1 if card.precision == "int8" and b"DynamicQuantizeLinear" in path.read_bytes() else MAX_BATCH


def trial_pixels(card: ModelCard, count: int) -> NDArray[np.uint8]:
    """Pictures to warm a model up on. They fade from dark to light, since black would hide an overflow."""
    height, width, channels = card.spec.shape
    fade = np.linspace(32, 224, width).astype(np.uint8)
    return np.tile(fade[:, None], (count, height, 1, channels))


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
