"""A plainly trained ResNet-18, retargeted without its source, beside SHOT. Unseen images score."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from adapt.config.recipes import QUICK_IMAGE_SIZE
from adapt.evaluate import evaluate
from adapt.import_model import import_model
from adapt.retarget import retarget
from benchmarks.importing import peers
from benchmarks.results import code_version

TASKS = ["office_amazon-office_webcam", "aerial_merced-aerial_rsscn", "plant_field-plant_lab"]
SHOT_RATES = 1e-3, 1e-2  # its paper's for the backbone, and for the layers after it


def accuracies(data: Path, work: Path, task: str) -> dict[str, float]:
    (source, target), folder = (data / name for name in task.split("-")), work / task
    trained = _kept(folder / "source.pth", lambda: peers.train_on_source(source / "labelled"))
    found = {"As trained": peers.accuracy(trained, target / "unseen")}
    for rate in SHOT_RATES:
        weights = _kept(folder / f"shot-{rate}.pth", partial(peers.shot, trained, target / "pool", rate))
        found[f"SHOT at {rate}"] = peers.accuracy(weights, target / "unseen")
    imported, adapted = folder / code_version() / "imported", folder / code_version() / "retargeted"
    if not (adapted / "summary.json").exists():
        classes = sorted(path.name for path in (source / "labelled").iterdir())
        pixels: dict[str, Any] = {"image_size": peers.SIZE, "resize": "stretch-bilinear"}
        import_model(
            folder / "source.pth",
            imported,
            backbone=peers.BACKBONE,
            classes=classes,
            overwrite=True,
            **pixels,
        )
        retarget(imported, target / "pool", adapted, overwrite=True)
    found["Retargeted"] = evaluate(adapted, target / "unseen")["accuracy"]
    return {name: 100 * accuracy for name, accuracy in found.items()}


def taught_accuracies(data: Path, work: Path, task: str) -> dict[str, float]:
    """The same network comes only as an ONNX file, and teaches DINOv2-small."""
    (source, target), folder = (data / name for name in task.split("-")), work / task
    if not (file := folder / "source.onnx").exists():
        peers.export(_kept(folder / "source.pth", lambda: peers.train_on_source(source / "labelled")), file)
    imported, adapted = folder / code_version() / "black-box", folder / code_version() / "taught"
    if not (adapted / "summary.json").exists():
        classes = sorted(path.name for path in (source / "labelled").iterdir())
        import_model(file, imported, classes=classes, mean=peers.MEAN, std=peers.STD, overwrite=True)
        retarget(imported, target / "pool", adapted, image_size=QUICK_IMAGE_SIZE, overwrite=True)
    before, after = (100 * evaluate(run, target / "unseen")["accuracy"] for run in (imported, adapted))
    return {"The ONNX file": before, "Retargeted": after, "Gain": after - before}


def _kept(path: Path, train: Callable[[], dict[str, Tensor]]) -> dict[str, Tensor]:
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        torch.save(train(), path)
    return torch.load(path)
