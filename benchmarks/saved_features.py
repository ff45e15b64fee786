"""Save a frozen backbone's features of labelled sets, so that a whole run on them takes seconds."""

import argparse
import contextlib
import hashlib
import io
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from adapt.config import Settings
from adapt.data.collection import Collection, collect
from adapt.data.domains import Domain
from adapt.data.features import attach_features
from adapt.data.rows import RowCache, Rows
from adapt.datasets import scan_labelled
from adapt.kinds import FROZEN
from adapt.nn.backbones import Backbone, load_backbone
from adapt.nn.classifier import Blueprint, Classifier
from adapt.recipes import METHODS, RECIPES
from adapt.runs.folder import RunFolder
from adapt.training.curriculum import Curriculum
from adapt.training.fitting import Fitted, fit
from adapt.training.hardware import launch
from adapt.training.inputs import split_domain
from adapt.training.plan import budget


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


class Opinions(NamedTuple):
    second: tuple[np.ndarray, np.ndarray] | None  # another backbone's features of the source and the target
    names: Tensor | None


class Answers(NamedTuple):
    given: np.ndarray  # as in `Domain`
    order: np.ndarray


class Trained(NamedTuple):
    model: Classifier
    fitted: Fitted
    curriculum: Curriculum

    @torch.no_grad()
    def logits(self, images: FeatureSet) -> Tensor:
        return (
            self.model.network.eval()(torch.from_numpy(images.features)).logits + self.fitted.prior_biases[0]
        )


def sha256(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


def train_on_features(
    source: FeatureSet,
    target: np.ndarray,
    opinions: Opinions | None = None,
    answers: Answers | None = None,
    **changes: Any,
) -> Trained:
    """What `adapt.train` does between computing the features and assessing the model."""
    given, cpu = Settings(source="source", target="target", out="run", **changes), torch.device("cpu")
    settings = given.over(METHODS[given.method].settings).over(RECIPES["frozen"])
    blueprint = Blueprint(
        backbone=Backbone(library="transformers", name="saved", image_size=8),
        classes=source.classes,
        sources=["source"],
        targets=["target"],
        frozen=True,
        group_size=settings.group_size,
    )
    torch.manual_seed(settings.seed)
    model = Classifier(blueprint, nn.Sequential(nn.Flatten(), nn.Linear(3 * 8 * 8, target.shape[1])))
    sides = (source.features, source.labels), (target, source.labels[:0])
    sources, targets = ([_domain(number, *side, settings)] for number, side in enumerate(sides))
    if answers:
        targets[0].given, targets[0].order = answers
    curriculum = Curriculum(blueprint, settings, sources, targets, launch(cpu, "fp32"))
    if opinions:
        curriculum.names = opinions.names
        for domain, features in zip(sources + targets, opinions.second or (), strict=False):
            domain.second = _rows(features)
    steps = budget(settings, FROZEN, cpu, [len(source), len(target)])
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        return Trained(model, fit(model, curriculum, steps, RunFolder(folder)), curriculum)


def _rows(features: np.ndarray) -> Rows:
    rows = RowCache().allocate(len(features), features.shape[1:], np.float32)
    for row in features:
        rows.append(row)
    return rows


def _domain(number: int, features: np.ndarray, labels: np.ndarray, settings: Settings) -> Domain:
    rows = _rows(features)
    return split_domain(
        "", number, Collection("", [""] * len(features), labels, rows, rows, {}, ""), settings
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="holds SET/labelled/CLASS/*")
    parser.add_argument("out", type=Path, help="gets SET.npz")
    parser.add_argument("sets", nargs="+", metavar="set")
    parser.add_argument("--backbone", required=True)
    parser.add_argument("--image-size", type=int)
    flags = parser.parse_args()
    backbone, module = load_backbone(flags.backbone, flags.image_size)
    blueprint = Blueprint(backbone=backbone, classes=["any"], sources=["any"], targets=[], frozen=True)
    model = Classifier(blueprint, module)
    flags.out.mkdir(parents=True, exist_ok=True)
    for name in flags.sets:
        images = collect(
            name, scan_labelled(flags.data / name / "labelled").paths, blueprint.spec, RowCache()
        )
        attach_features(
            model, [images], RowCache(), torch.device("cuda" if torch.cuda.is_available() else "cpu")
        )
        files = ["/".join(Path(path).parts[-2:]) for path in images.paths]
        np.savez(
            flags.out / f"{name}.npz", files=files, features=images.inputs.take(range(len(images))).numpy()
        )


if __name__ == "__main__":
    main()
