"""Train each kind of network briefly, export it, serve it on the GPU and the CPU, and compare the two.

Standard output is a page for a bug report. With no GPU, the CPU takes its place.
"""

import contextlib
import ctypes
import importlib.metadata
import platform
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
import traceback
from pathlib import Path
from typing import Any, NamedTuple

import httpx
import numpy as np
import torch
from PIL import Image
from sklearn.datasets import load_digits

from adapt.config import Settings
from adapt.hardware import cuda_obstacle
from adapt.train import train
from benchmarks.serving.servers import our_server
from export.onnx import export_onnx
from serve.machine import has_nvidia_gpu
from serve.model_card import Precision

NETWORKS: dict[str, dict[str, Any]] = {
    "small": {"backbone": "digits"},
    "cnn": {"backbone": "resnet18.a1_in1k", "image_size": 32},
    "frozen": {"backbone": "facebook/dinov2-small", "image_size": 56, "fast_features": True},
    "adapters": {"backbone": "facebook/dinov2-small", "image_size": 56, "freeze": False},
}
STEPS, IMAGES, BATCH, ROUNDS = 20, 100, 16, 5
MOST_DIFFERENCE = {"fp32": 0.01, "fp16": 0.05}  # of a probability; TensorRT may multiply float32 in TF32
PACKAGES = ["dwt-mec", "torch", "onnxruntime-gpu", "onnxruntime", "transformers", "timm", "bentoml"]


class Served(NamedTuple):
    provider: str
    probabilities: np.ndarray  # [images, classes]
    seconds: float  # for one request of all the images


def check(name: str, device: str, folder: Path) -> tuple[list[str], bool]:
    """A row for each precision, and whether the answers on `device` were the CPU's in all."""
    run, rows, agrees = folder / name, [], True
    sides = {side: folder / side for side in ("source", "target")}
    summary = train(
        Settings(**sides, out=run, steps=STEPS, batch_size=BATCH, device=device, **NETWORKS[name])
    )
    images = [path.read_bytes() for path in sorted(sides["target"].glob("*/*"))[:: IMAGES // BATCH][:BATCH]]
    precisions: list[Precision] = ["fp32", "fp16"] if device == "cuda" else ["fp32"]
    for precision in precisions:
        model = folder / f"{name}-{precision}.onnx"
        export_onnx(run, model, precision=precision, min_agreement=0)  # so brief a run has many near ties
        cpu = _serve(model, "cpu", images)
        for each in [device] + ["tensorrt"] * (device == "cuda" and _has_tensorrt()):
            own = _serve(model, each, images)
            difference = np.abs(own.probabilities - cpu.probabilities).max()
            close = bool(difference <= MOST_DIFFERENCE[precision])
            seconds = summary["step_seconds"] / STEPS, own.seconds, cpu.seconds
            times = [f"{1e3 * one:.0f} ms" for one in seconds]
            cells = [name, times[0], precision, own.provider, *times[1:], f"{difference:.1e}"]
            rows.append(f"| {' | '.join(cells)} | {'ok' if close else 'ANSWERS DIFFER'} |")
            agrees &= close
    return rows, agrees


def _has_tensorrt() -> bool:
    try:
        ctypes.CDLL("nvinfer_10.dll" if sys.platform == "win32" else "libnvinfer.so.10")
    except OSError:
        return False
    return True


def _serve(model: Path, device: str, images: list[bytes]) -> Served:
    with (
        our_server(model, DWT_MEC_DEVICE=device, DWT_MEC_WORKERS="1") as server,
        httpx.Client(base_url=server.url, trust_env=False, timeout=120) as client,
    ):
        info, times = client.get("/info").json(), []
        request: dict[str, Any] = {"files": [("images", each) for each in images], "data": {"top_k": 10}}
        for _ in range(ROUNDS):
            began = time.perf_counter()
            answers = client.post("/classify_batch", **request).raise_for_status().json()
            times.append(time.perf_counter() - began)
    by_label = [{each["label"]: each["probability"] for each in answer["top"]} for answer in answers]
    probabilities = np.array([[answer[label] for label in info["classes"]] for answer in by_label])
    return Served(info["provider"], probabilities, statistics.median(times))


def _write_digits(folder: Path) -> None:
    """scikit-learn's digits, and as the target others of them, washed out."""
    digits = load_digits()
    for number in range(2 * IMAGES):
        side, low, high = ("source", 0, 255) if number < IMAGES else ("target", 90, 200)
        path = folder / side / str(digits.target[number]) / f"{number}.png"
        path.parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray((low + (high - low) * digits.images[number] / 16).astype(np.uint8)).save(path)


def _describe_machine() -> list[str]:
    facts = [f"{platform.platform()}, Python {platform.python_version()}"]
    for package in PACKAGES:
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            facts.append(f"{package} {importlib.metadata.version(package)}")
    facts.append(f"PyTorch's CUDA: {torch.version.cuda}")
    if shutil.which("nvidia-smi"):
        query = [
            "nvidia-smi",
            "--query-gpu=name,compute_cap,memory.total,driver_version",
            "--format=csv,noheader",
        ]
        for card in subprocess.run(query, capture_output=True, text=True).stdout.splitlines():
            facts.append(f"Card, compute capability, memory and driver: {card}")
    return facts


def main() -> None:
    page = ["# dwt-mec: GPU check", "", *(f"- {fact}" for fact in _describe_machine()), ""]
    obstacle, failures = cuda_obstacle(), []
    device = "cpu" if obstacle else "cuda"
    if obstacle:
        page += [f"**No GPU was checked, and the CPU took its place**: {obstacle}.", ""]
        failures += ["A card is present, but PyTorch cannot use it."] * has_nvidia_gpu()
    columns = ["Network", "Training step", "File", "Provider", f"{BATCH} images", "On the CPU", "Difference"]
    page += [f"| {' | '.join(columns)} | Result |", "| --- " * (len(columns) + 1) + "|"]
    with tempfile.TemporaryDirectory() as scratch, contextlib.redirect_stdout(sys.stderr):
        _write_digits(Path(scratch))
        for name in NETWORKS:
            try:
                rows, agrees = check(name, device, Path(scratch))
                page += rows
                failures += [f"The {name} network's answers differ from the CPU's."] * (not agrees)
            except Exception:  # the other networks may still work, and the page should say so
                failures.append(f"The {name} network failed:\n\n```\n{traceback.format_exc()}```")
    print(*page, "", "\n\n".join(failures) or f"All checks passed on {device}.", sep="\n")
    sys.exit(bool(failures))


if __name__ == "__main__":
    main()
