"""Save a frozen backbone's features of labelled sets, so that a whole run on them takes seconds."""

import argparse
import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from adapt.callback import Terminal, Warnings, reporting_to
from adapt.config import Settings
from adapt.config.recipes import usual_settings
from adapt.data.collection import Collection, collect
from adapt.data.domains import Data, Domain
from adapt.data.features import inputs_for
from adapt.data.rows import RowCache, Rows, StoredRows
from adapt.evaluation.copies import with_groups
from adapt.hardware import choose_device, launch
from adapt.images.datasets import scan_labelled
from adapt.nn.backbones import Backbone, load_backbone
from adapt.nn.classifier import Classifier, ModelConfig, Outputs
from adapt.nn.networks import FrozenBackbone
from adapt.pipeline.assess import Result
from adapt.pipeline.embed import with_class_names
from adapt.training.state import State, budget


@dataclass(frozen=True)
class FeatureSet:
    """In the order of the digests of the files' names, which gives no class away."""

    classes: list[str]
    features: np.ndarray
    labels: np.ndarray
    digests: np.ndarray

    @classmethod
    def load(cls, path: Path) -> "FeatureSet":
        """The file has `files`, as CLASS/FILE, and `features`."""
        with np.load(path) as saved:
            files, features = saved["files"], saved["features"].astype(np.float32)
        classes, labels = np.unique([name.split("/")[0] for name in files], return_inverse=True)
        digests = np.array([int(sha256(name)[:16], 16) for name in files], np.uint64)
        return cls(classes.tolist(), features, labels, digests)[digests.argsort()]

    def __len__(self) -> int:
        return len(self.labels)

    def __getitem__(self, rows: np.ndarray) -> "FeatureSet":
        return FeatureSet(self.classes, self.features[rows], self.labels[rows], self.digests[rows])


def sha256(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


def embedded(
    source: FeatureSet,
    target: np.ndarray,
    second: Sequence[np.ndarray] = (),
    names: Tensor | None = None,
    **changes: Any,
) -> State:
    """What the pipeline's first two stages give. `second` is another backbone's features of both sides."""
    given, cpu = Settings(source="source", target="target", out="run", **changes), torch.device("cpu")
    settings = given.over(usual_settings("frozen", given.method, None))
    config = ModelConfig(
        backbone=Backbone(library="transformers", name="saved", image_size=8),
        classes=source.classes,
        sources=["source"],
        targets=["target"],
        frozen=True,
        group_size=settings.group_size,
    )
    torch.manual_seed(settings.seed)
    model = FrozenBackbone(config, nn.Sequential(nn.Flatten(), nn.Linear(3 * 8 * 8, target.shape[1])))
    domains = [
        Domain.split(
            "source", 0, _collection(source.features, source.labels), settings.held_out, settings.seed
        ),
        Domain.split("target", 1, _collection(target, source.labels[:0]), 0, settings.seed),
    ]
    for number, rows in enumerate(map(_rows, second)):
        domains[number] = replace(domains[number].voting(second=rows), auxiliary=rows)
    data = with_groups(Data(domains[:1], domains[1:]), Warnings())
    data = data if names is None else with_class_names(data, names)
    steps = budget(settings, FrozenBackbone, cpu, [len(source), len(target)])
    return State(model, data, settings, steps, launch(cpu, "fp32"))


def with_labels(state: State, labels: np.ndarray) -> State:
    return replace(state, data=replace(state.data, targets=[replace(state.data.targets[0], labels=labels)]))


def outputs_of(result: Result, features: np.ndarray) -> Outputs:
    """As the exported model gives them, but for the temperature."""
    own, logits = result.trained.state.model.outputs([torch.from_numpy(features)], -1)
    return Outputs(own, logits + result.trained.state.prior_bias(0))


def hits_of(result: Result, images: FeatureSet) -> np.ndarray:
    return outputs_of(result, images.features).logits.argmax(1).numpy() == images.labels


def features_of(model: Classifier, pixels: Rows, fast: bool = False) -> np.ndarray:
    features = inputs_for(model, pixels, RowCache(), choose_device("auto"), fast=fast)
    return features.take(range(len(pixels))).numpy()


def frozen_model(name: str, image_size: int | None) -> Classifier:
    backbone, module = load_backbone(name, image_size)
    config = ModelConfig(backbone=backbone, classes=["any"], sources=["any"], targets=["any"], frozen=True)
    return FrozenBackbone(config, module)


def _rows(features: np.ndarray) -> Rows:
    return StoredRows(np.asarray(features))


def _collection(features: np.ndarray, labels: np.ndarray) -> Collection:
    return Collection("", [""] * len(features), labels, _rows(features), {}, "")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="holds SET/labelled/CLASS/*")
    parser.add_argument("out", type=Path, help="gets SET.npz")
    parser.add_argument("sets", nargs="+", metavar="set")
    parser.add_argument("--backbone", required=True)
    parser.add_argument("--image-size", type=int)
    parser.add_argument("--fast", action="store_true", help="as with --fast-features")
    flags = parser.parse_args()
    model = frozen_model(flags.backbone, flags.image_size)
    flags.out.mkdir(parents=True, exist_ok=True)
    for name in flags.sets:
        with reporting_to(Terminal()):
            images = collect(
                name, scan_labelled(flags.data / name / "labelled").paths, model.config.spec, RowCache()
            )
            features = features_of(model, images.pixels, flags.fast)
        files = ["/".join(Path(path).parts[-2:]) for path in images.paths]
        np.savez(flags.out / f"{name}.npz", files=files, features=features)


if __name__ == "__main__":
    main()
