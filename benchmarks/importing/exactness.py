"""The largest difference between a model's own probabilities and those of its import, from the same files."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import httpx
import numpy as np
import timm
import torch
import torchvision
from PIL import Image
from torchvision import transforms
from transformers import AutoImageProcessor, AutoModelForImageClassification

from adapt.import_model import import_model
from adapt.runs.run import load_run
from benchmarks.importing.peers import BACKBONE, MEAN, STD
from benchmarks.serving.servers import our_server
from export.onnx import export_onnx

PUBLISHED = "microsoft/resnet-50", "google/vit-base-patch16-224"
NUMBERS = [str(number) for number in range(1000)]

Logits = Callable[[Image.Image], torch.Tensor]


def differences(files: list[Path], work: Path) -> dict[str, list[str]]:
    work.mkdir(parents=True, exist_ok=True)
    rows = {}
    for name, logits, model, options in _models(work):
        with torch.no_grad():
            wanted = torch.cat([logits(Image.open(file).convert("RGB")) for file in files]).softmax(1).numpy()
        import_model(model, work / "run", overwrite=True, **options)
        run = load_run(work / "run")
        own = run.answer(run.target_name(), list(map(str, files)), torch.device("cpu"))
        export_onnx(work / "run", work / "model.onnx")
        served = served_probabilities(work / "model.onnx", files, run.classes)
        rows[name] = [f"{np.abs(each - wanted).max():.0e}" for each in (own.numpy(), served)]
    return rows


def served_probabilities(model: Path, files: list[Path], classes: list[str]) -> np.ndarray:
    with our_server(model, DWT_MEC_WORKERS="1") as server:
        uploads, url = [("images", file.read_bytes()) for file in files], f"{server.url}/classify_batch"
        answers = httpx.post(url, files=uploads, data={"top_k": len(classes)}, timeout=60, trust_env=False)
    by_name = [{each["label"]: each["probability"] for each in answer["top"]} for answer in answers.json()]
    return np.array([[own[name] for name in classes] for own in by_name])


def _models(work: Path) -> Iterator[tuple[str, Logits, Path | str, dict[str, Any]]]:
    network = timm.create_model(BACKBONE, pretrained=True).eval()
    own = timm.data.create_transform(**timm.data.resolve_model_data_config(network))
    weights, options = network.state_dict(), {"backbone": BACKBONE, "classes": NUMBERS}
    torch.save(weights, work / "timm.pth")
    yield "timm's ResNet-18", lambda picture: network(own(picture)[None]), work / "timm.pth", options

    torch.save({"state_dict": {f"model.{key}": each for key, each in weights.items()}}, work / "last.ckpt")
    yield (
        "The same, as Lightning saves it",
        lambda picture: network(own(picture)[None]),
        work / "last.ckpt",
        options,
    )

    (other := torchvision.models.resnet18().eval()).load_state_dict(weights)
    steps = [transforms.Resize(256), transforms.CenterCrop(224), transforms.ToTensor()]
    usual = transforms.Compose([*steps, transforms.Normalize(MEAN, STD)])
    stated = {"image_size": 224, "mean": MEAN, "std": STD, "resize": "crop-bilinear-256"}
    stated |= {"backbone": "torchvision/resnet18", "classes": NUMBERS}
    yield (
        "The same weights in torchvision's",
        lambda picture: other(usual(picture)[None]),
        work / "timm.pth",
        stated,
    )

    for name in PUBLISHED:
        yield name, _of_transformers(name), name, {}


def _of_transformers(name: str) -> Logits:
    model, prepare = (
        AutoModelForImageClassification.from_pretrained(name),
        AutoImageProcessor.from_pretrained(name),
    )
    return lambda picture: model(**prepare(picture, return_tensors="pt")).logits
