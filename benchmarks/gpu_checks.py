"""What `check_gpu` runs. A check yields a line for each result, and raises if an answer is wrong."""

import copy
import ctypes
import importlib.util
import itertools
import json
import math
import multiprocessing
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, Self

import httpx
import numpy as np
import torch
import torch.nn.functional as F
from joblib import cpu_count as usable_cores
from PIL import Image
from torch import Tensor, nn
from torchvision.io import decode_jpeg, read_file

from adapt.config import Settings
from adapt.config.recipes import DEFAULT_BACKBONE, QUICK_BACKBONE
from adapt.data.collection import read_again
from adapt.data.features import inputs_for
from adapt.data.rows import RowCache
from adapt.hardware import fastest_precision, tuned_for_speed
from adapt.images import PixelSpec, decode, sides
from adapt.nn.adapters import Adapted
from adapt.pipeline.load import load
from adapt.pipeline.plan import Plan
from adapt.pipeline.plan_training import plan_training
from adapt.train import train
from adapt.training.sampler import batches
from adapt.training.state import State
from adapt.training.step import Learner
from benchmarks import steps
from benchmarks.serving import speed
from benchmarks.serving.plain_model import export_plain_model
from benchmarks.serving.servers import our_server, running
from export.fp16 import to_fp16
from export.onnx import export_onnx
from export.verification import interleaved_seconds
from serve.classifier import Classifier
from serve.predict import predict
from serve.sessions import CPU, MAX_BATCH, Device, trial_pixels

KINDS: dict[str, dict[str, Any]] = {
    "small": {"backbone": "digits"},
    "cnn": {"backbone": "resnet18.a1_in1k", "image_size": 32},
    "frozen": {"image_size": 56, "freeze": True, "fast_features": True},
    "adapters": {"image_size": 56, "freeze": False},
}
CLASSES, PHOTO_SIZE = 4, (640, 480)
MOST_DIFFERENCE = {"fp32": 0.01, "fp16": 0.05}  # of a probability; TensorRT may multiply float32 in TF32
CLIENTS = 64


@dataclass(frozen=True)
class Workload:
    folder: Path
    device: Device = "cuda"
    backbone: str = DEFAULT_BACKBONE  # the transformer that is timed
    quick_backbone: str = QUICK_BACKBONE  # the one whose answers are checked
    images: int = 1000  # of each folder
    steps: int | None = None  # of the whole job
    repeats: int = 10  # calls between two waits for the device; also the m of a step with whitening, halved
    seconds: float = 4  # of a load on a server
    compiler: str = "inductor"
    patience: int = 1  # multiplies the time limits

    @classmethod
    def rehearsal(cls, folder: Path) -> Self:
        from transformers import Dinov2Config, Dinov2Model

        sizes: dict[str, Any] = {"hidden_size": 32, "num_hidden_layers": 1, "num_attention_heads": 2}
        Dinov2Model(Dinov2Config(image_size=56, **sizes)).save_pretrained(tiny := str(folder / "tiny"))
        return cls(folder, "cpu", tiny, tiny, 40, 2, 1, 0.3, "aot_eager", 3)

    @property
    def photos(self) -> list[str]:
        return sorted(map(str, self.folder.glob("*/class-*/*.jpg")))

    def settings(self, **given: Any) -> Settings:
        folders = {name: self.folder / name for name in ("source", "target")}
        return Settings(**folders | {"out": self.folder / "run", "device": self.device} | given)

    def plan(self, **given: Any) -> Plan:
        return plan_training(self.settings(backbone=self.backbone, **given))

    def write_images(self) -> None:
        """Grainy blotches in each class's own tint. The target's are washed out."""

        def write(side: str, number: int) -> None:
            random, label = np.random.default_rng([number, side == "source"]), number % CLASSES
            blotches = random.integers(0, 160, (12, 16, 3)) + 80 * (np.arange(3) == label)
            pixels = np.array(Image.fromarray(blotches.astype(np.uint8)).resize(PHOTO_SIZE))
            pixels += random.integers(0, 12, pixels.shape, np.uint8)
            path = self.folder / side / f"class-{label}" / f"{number}.jpg"
            path.parent.mkdir(parents=True, exist_ok=True)
            Image.fromarray(pixels if side == "source" else 60 + pixels // 2).save(path, quality=90)

        with ThreadPoolExecutor() as threads:
            for side in ("source", "target"):
                list(threads.map(partial(write, side), range(self.images)))


def answers(kind: str, work: Workload) -> Iterator[str]:
    """Train briefly, export, and serve on the device. The fp32 file on the CPU has the right answers."""
    torch.set_num_threads(max(1, usable_cores() // len(KINDS)))
    run, photos = work.folder / kind, work.photos[:: work.images // 8]
    brief = {"out": run, "steps": work.steps or 20, "batch_size": 16, "most_images": 100}
    train(work.settings(**{"backbone": work.quick_backbone} | KINDS[kind] | brief))
    yield f"trains on {work.device}"
    differences = []
    for precision in ("fp32", "fp16"):
        model = run.with_suffix(f".{precision}.onnx")
        export_onnx(run, model, precision=precision, min_agreement=0)  # so brief a run has many near ties
        cpu = Classifier(run.with_suffix(".fp32.onnx"), "cpu")
        wanted = cpu.run(np.stack([decode(each, cpu.spec) for each in photos])).probabilities
        for device in [work.device] + ["tensorrt"] * (work.device == "cuda" and _has_tensorrt()):
            provider, found = _served(model, device, photos)
            difference = np.abs(found - wanted).max()
            differences.append(difference / MOST_DIFFERENCE[precision])
            yield f"{precision} on {provider} is within {difference:.1e} of the CPU"
    left = left_to_the_cpu(model, work.device)
    yield f"the fp16 file's operators on the CPU: {', '.join(left) or 'none'}"
    if left and work.device != "cpu":
        raise AssertionError("some nodes of the fp16 file fall back to the CPU")
    if not np.max(differences) <= 1:
        raise AssertionError(f"the answers differ from the CPU's by more than {MOST_DIFFERENCE}")


def whole_job(work: Workload) -> Iterator[str]:
    """As a user types it, with an empty cache."""
    run, began = work.folder / "job", time.perf_counter()
    training = [f"--{name}={work.folder / name}" for name in ("source", "target")]
    training += [f"--out={run}", f"--backbone={work.backbone}", "--no-freeze", f"--device={work.device}"]
    training += [f"--steps={work.steps}"] * bool(work.steps)
    subprocess.run([sys.executable, "-m", "adapt.train", *training], check=True)
    yield f"two folders of {work.images:,} images train a backbone in {time.perf_counter() - began:.0f} s"
    subprocess.run([sys.executable, "-m", "export.onnx", str(run), f"--out={run}.onnx"], check=True)
    yield _judged("seconds until the ONNX file is written", time.perf_counter() - began, most=120)


@tuned_for_speed()
def whitening_step(work: Workload) -> Iterator[str]:
    device, backbone = torch.device(work.device), steps.NETWORKS["resnet50"][0]
    step = partial(
        steps.make_step, backbone, 2 * work.repeats, device=device, precision=fastest_precision(device)
    )
    ours, plain = interleaved_seconds([step(whiten=True), step(whiten=False)], work.repeats)
    yield _judged(
        f"ResNet-50, {1e3 * ours:.1f} ms over BatchNorm's {1e3 * plain:.1f}", ours / plain, most=1.1
    )


@tuned_for_speed()
def adapter_step(work: Workload) -> Iterator[str]:
    """Ours draws and augments its batch. The bare one has the same adapters, images and patches."""
    plan = work.plan(freeze=False)
    settings, device = plan.settings, plan.fabric.device
    data = load(plan).map(lambda each: replace(each, inputs=each.images.pixels))
    state = State(plan.model.to(device).with_adapters(settings), data, settings, plan.steps, plan.fabric)
    upcoming = itertools.chain.from_iterable(batches(state, interval) for interval in itertools.count())
    learner = Learner(state)

    def step() -> None:
        learner.step(next(upcoming), 0)

    yield f"{_images_a_step(settings)} images take {1e3 * _seconds(work, step)[0]:.1f} ms"
    bare = copy.deepcopy(state.model.network.body.get_submodule("backbone"))
    bare.compile(backend=work.compiler, fullgraph=True)
    bare_step = _bare_step(bare, plan)
    for name in ("the default", "with `torch.compile`"):
        ours, limit = _seconds(work, step, bare_step)
        yield _judged(
            f"{name}, {1e3 * ours:.1f} ms over a bare compiled {1e3 * limit:.1f}", ours / limit, most=1.2
        )
        learner.network.compile(backend=work.compiler, fullgraph=True)


@tuned_for_speed()
def beside_peft(work: Workload) -> Iterator[str]:
    """Bare steps, not compiled, with adapters of the same rank on the same layers, and all patches."""
    if not importlib.util.find_spec("peft"):
        yield "not timed, as peft is not installed"
        return
    from peft import LoraConfig, inject_adapter_in_model

    plan = work.plan(freeze=False)
    backbone, rank = plan.model.to(work.device).encoder.get_submodule("backbone"), plan.settings.adapter_rank
    adapted = Adapted(backbone, plan.model.config.spec.size, rank)
    config = LoraConfig(r=rank, target_modules=[name.removesuffix(".weight") for name in adapted.names])
    other = inject_adapter_in_model(config, copy.deepcopy(backbone))
    ours, theirs = _seconds(work, _bare_step(adapted, plan), _bare_step(other, plan))
    yield f"our adapters, {1e3 * ours:.1f} ms over peft's {1e3 * theirs:.1f}: **{ours / theirs:.2f}**"


def nvjpeg(work: Workload) -> Iterator[str]:
    """A trial: torchvision decodes on the device, and PyTorch resizes there."""
    photos, spec = work.photos, PixelSpec(224, 3)

    def on_the_device(some: list[str]) -> Tensor:
        images = torch.stack(decode_jpeg([read_file(each) for each in some], device=work.device))
        resized = F.interpolate(images.float(), sides(spec.size), mode="bicubic", antialias=True)
        return resized.round().clamp(0, 255).byte().permute(0, 2, 3, 1)

    decoding, some = _decoding_rate(photos, spec), photos[:: math.ceil(len(photos) / 64)]
    rate = len(some) / _seconds(work, partial(on_the_device, some))[0]
    yield f"{rate:,.0f} images/s over {decoding:,.0f} on all cores: **{rate / decoding:.2f}**"
    wanted = np.stack([decode(each, spec) for each in some]).astype(int)
    differences = np.abs(on_the_device(some).cpu().numpy() - wanted)
    yield f"pixels differ by at most {differences.max()} of 255, and by {differences.mean():.2f} on average"


def features(work: Workload) -> Iterator[str]:
    """From files that the cache has not seen."""
    model, photos, cache = work.plan(freeze=True).model.to(work.device), work.photos, RowCache()
    images = torch.rand(12 * work.repeats, 3, *sides(model.config.spec.size), device=model.device)
    with torch.no_grad(), torch.autocast(work.device, torch.float16):
        bare = len(images) / _seconds(work, partial(model.encoder, images))[0]
    decoding, began = _decoding_rate(photos, model.config.spec), time.perf_counter()
    inputs_for(model, read_again(photos, model.config.spec, cache), cache, model.device, fast=True)
    yield _share("features", len(photos) / (time.perf_counter() - began), bare, decoding)


def serving(work: Workload) -> Iterator[str]:
    """A ResNet-18 in fp16, which the usual service runs in PyTorch on the same device."""
    full, model, photos = work.folder / "plain.onnx", work.folder / "plain.fp16.onnx", work.photos
    export_plain_model(full)
    to_fp16(full, model)
    classifier = Classifier(model, work.device)
    pixels = trial_pixels(classifier.card, min(MAX_BATCH, 4 * work.repeats))
    bare = len(pixels) / _seconds(work, partial(classifier.run, pixels))[0]
    decoding, began = _decoding_rate(photos, classifier.spec), time.perf_counter()
    predict(model, photos, device=work.device)
    yield _share("`predict`, with its start", len(photos) / (time.perf_counter() - began), bare, decoding)

    def rate(server: Any) -> float:
        with server as started:
            for seconds in (work.seconds / 4, work.seconds):  # the first warms up
                speed.under_load(started, CLIENTS, files, seconds, tally := speed.Tally())
        return tally.rate

    files = [Path(each).read_bytes() for each in photos[:200]]
    ours = rate(our_server(model, DWT_MEC_DEVICE=work.device))
    yield _share("the server", ours, bare, decoding)
    usual = rate(running(speed.USUAL_SERVICE, {"USUAL_DEVICE": work.device}))
    yield _judged(
        f"the server, {ours:,.0f} images/s over a usual service's {usual:,.0f}", ours / usual, least=3
    )


class Check(NamedTuple):
    lines: Callable[[Workload], Iterator[str]]
    seconds: int  # after which it is stopped


CHECKS = {kind: Check(partial(answers, kind), 180) for kind in KINDS} | {
    "whitening-step": Check(whitening_step, 45),
    "features": Check(features, 45),
    "serving": Check(serving, 100),
    "whole-job": Check(whole_job, 180),
    "adapter-step": Check(adapter_step, 240),
    "peft": Check(beside_peft, 45),
    "nvjpeg": Check(nvjpeg, 30),
}


def _has_tensorrt() -> bool:
    try:
        ctypes.CDLL("nvinfer_10.dll" if sys.platform == "win32" else "libnvinfer.so.10")
    except OSError:
        return False
    return True


def _served(model: Path, device: str, photos: list[str]) -> tuple[str, np.ndarray]:
    """The provider in use, and the probabilities [images, classes]."""
    files = [("images", Path(each).read_bytes()) for each in photos]
    with (
        our_server(model, DWT_MEC_DEVICE=device, DWT_MEC_WORKERS="1") as server,
        httpx.Client(base_url=server.url, trust_env=False, timeout=120) as client,
    ):
        info = client.get("/info").json()
        found = client.post("/classify_batch", files=files, data={"top_k": CLASSES}).raise_for_status().json()
    by_label = [{each["label"]: each["probability"] for each in answer["top"]} for answer in found]
    return info["provider"], np.array([[answer[label] for label in info["classes"]] for answer in by_label])


def left_to_the_cpu(model: Path, device: Device) -> list[str]:
    """By ONNX Runtime's profile. It keeps arithmetic on shapes there by choice, so that is not counted."""
    import onnxruntime

    classifier, options = Classifier(model, device), onnxruntime.SessionOptions()
    options.enable_profiling, options.profile_file_prefix = True, str(model)
    session = onnxruntime.InferenceSession(model, options, providers=[classifier.provider])
    session.run(None, classifier.card.feed(trial_pixels(classifier.card, MAX_BATCH)))
    nodes = [event.get("args", {}) for event in json.loads(Path(session.end_profiling()).read_bytes())]
    return sorted({node["op_name"] for node in nodes if node.get("provider") == CPU and _is_of_images(node)})


def _is_of_images(node: dict[str, Any]) -> bool:
    """A shape has fewer numbers than a batch has images."""
    return any(np.prod(shape) >= MAX_BATCH for each in node["output_type_shape"] for shape in each.values())


def _images_a_step(settings: Settings) -> int:
    return settings.batch_size + 2 * (settings.target_batch_size or settings.batch_size)


def _bare_step(network: nn.Module, plan: Plan) -> Callable[[], None]:
    """On random tensors, with no augmentation and no head."""
    size = sides(plan.model.config.spec.size)
    images = torch.randn(_images_a_step(plan.settings), 3, *size, device=plan.fabric.device)
    optimizer = torch.optim.AdamW([each for each in network.parameters() if each.requires_grad], fused=True)

    def step() -> None:
        with plan.fabric.autocast():
            loss = network(images).float().square().mean()
        loss.backward()
        optimizer.step()
        optimizer.zero_grad()

    return step


def _seconds(work: Workload, *calls: Callable[[], object]) -> list[float]:
    """For one call of each. The host waits only after several, as it does in training."""

    def several(call: Callable[[], object]) -> None:
        for _ in range(work.repeats):
            call()
        torch.get_device_module(work.device).synchronize()

    return [
        each / work.repeats for each in interleaved_seconds([partial(several, call) for call in calls], 3)
    ]


def _decoding_rate(photos: list[str], spec: PixelSpec) -> float:
    """With a process on each core, so that the interpreter's lock is no limit."""
    with ProcessPoolExecutor(usable_cores(), multiprocessing.get_context("fork")) as pool:
        for _ in range(2):  # the first starts them
            began = time.perf_counter()
            list(pool.map(partial(_decode_and_drop, spec), photos, chunksize=8))
        return len(photos) / (time.perf_counter() - began)


def _decode_and_drop(spec: PixelSpec, photo: str) -> None:
    decode(photo, spec)


def _share(name: str, rate: float, bare: float, decoding: float) -> str:
    limits = f"the slower of the bare model's {bare:,.0f} and decoding's {decoding:,.0f}"
    return _judged(f"{name}, {rate:,.0f} images/s over {limits}", rate / min(bare, decoding), least=0.8)


def _judged(name: str, value: float, least: float = 0, most: float = np.inf) -> str:
    goal = f"at least {least}" if least else f"at most {most}"
    return (
        f"{name}: **{value:.2f}**, which {'meets' if least <= value <= most else 'misses'} the goal of {goal}"
    )
