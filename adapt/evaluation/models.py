"""A run or an ONNX file, as something that answers for image files."""

import base64
import hashlib
import mmap
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple, Protocol, cast

import numpy as np

from adapt.callback import note
from adapt.errors import InputError, explaining
from adapt.evaluation.evidence import Learnt, Looks
from adapt.evaluation.near_copies import SKETCH_BYTES, thumbnails
from adapt.files import DIGITS_KEPT, sha256_of
from adapt.images import PixelSpec
from adapt.images.datasets.label_sets import classes_for
from adapt.nn.importing import is_onnx
from adapt.nn.importing.foreign import Stated
from serve.answers import Failure
from serve.classifier import Classifier, file_id
from serve.machine import Device
from serve.model import classify_each
from serve.model_card import METADATA_KEY, ModelCard, ReviewRule

MOST_SKIPPED_SHARE, ALWAYS_SKIPPABLE = 0.1, 5  # as for a run


class Answer(NamedTuple):
    label: str  # a class, or the text of a set
    confidence: float
    review: bool = False
    probabilities: np.ndarray | None = None


class Answers(NamedTuple):
    by_path: dict[str, Answer]
    skipped: dict[str, str]  # path -> why it cannot be read
    looks: Looks  # in the order of `by_path`
    thresholds: dict[str, float] | None = None  # with several labels an image


class Model(Protocol):
    path: Path
    classes: list[str]
    targets: list[str]
    spec: PixelSpec
    identity: str | None
    promise: ReviewRule | None

    def answer(self, folder: str, paths: list[str], target: str | None) -> Answers:
        """`folder` is what the user calls these files."""


def open_models(paths: Sequence[Path], device: str, given: Stated) -> list[Model]:
    """`given` describes each of them that is another program's ONNX file."""
    for path in paths:
        if not path.exists():
            raise InputError(f"'{path}' does not exist; give a run folder or an ONNX file")
        if path.is_file() and not is_onnx(path):
            raise InputError(f"'{path}' is no ONNX file; make a run of it with `dwt-mec import`")
    foreign = [path.is_file() and not _has_card(path) for path in paths]
    if given != Stated() and not any(foreign):
        raise InputError(
            f"'{paths[0]}' knows its own classes and preprocessing; leave out the flags that describe "
            "another program's ONNX file"
        )
    return [
        _open_foreign(path, device, given)
        if is_foreign
        else (RunModel if path.is_dir() else OnnxModel)(path, device)
        for path, is_foreign in zip(paths, foreign, strict=True)
    ]


def _has_card(path: Path) -> bool:
    """Metadata follows the graph, so the search begins at the end."""
    with (
        explaining(f"'{path}' is damaged, or cannot be read", "copy or export it again"),
        path.open("rb") as file,
    ):
        return mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ).rfind(METADATA_KEY.encode()) >= 0


def _open_foreign(path: Path, device: str, given: Stated) -> "OnnxModel":
    """It is scored as the file that an import of it would export."""
    import onnx

    from adapt.nn.importing.onnx_files import read_onnx

    graph, classes, pixels, remarks, thresholds = read_onnx(path, given)
    for line in (f"Model     {path}", *remarks, *pixels.in_words()):
        note(line)
    card = ModelCard(
        classes=classes,
        image_size=pixels.size,
        channels=1 if pixels.channels == 1 else 3,
        resize=pixels.resize,
        precision="fp32",
        target="imported",
        thresholds=thresholds,
    )
    onnx.helper.set_model_props(graph, card.to_metadata())
    with TemporaryDirectory() as folder:
        onnx.save(graph, file := Path(folder, "model.onnx"))
        model = OnnxModel(file, device)
    model.path, model.identity = path, file_id(path)
    return model


class OnnxModel:
    def __init__(self, path: Path, device: str) -> None:
        self.path, self._classifier = path, Classifier(path, cast(Device, device))
        card = self._classifier.card
        self.classes = classes_for(card.classes, bool(card.thresholds))
        self.targets, self.spec = [card.target], card.spec
        self._thresholds = dict(zip(card.classes, card.thresholds or (), strict=False)) or None
        self.identity: str | None = self._classifier.id
        self.promise = card.review
        sketches = np.frombuffer(base64.b64decode(card.sketches), np.uint8).reshape(-1, SKETCH_BYTES)
        self._learnt = Learnt(card.labelled, sketches)

    def answer(self, folder: str, paths: list[str], target: str | None) -> Answers:
        answers, skipped, digests, small, features = {}, {}, [], [], []
        for path, result in zip(paths, classify_each(self._classifier, paths, 1), strict=True):
            if isinstance(result.answer, Failure) or result.pixels is None:
                skipped[path] = getattr(result.answer, "error", "")
                continue
            own = result.answer
            answers[path] = Answer(own.label, own.confidence, bool(own.review), result.probabilities)
            pair = sha256_of(path), hashlib.sha256(result.pixels.tobytes()).hexdigest()
            digests.append(tuple(each[:DIGITS_KEPT] for each in pair))
            small.append(thumbnails([result.pixels])[0])
            features.append(np.zeros(0) if result.signature is None else result.signature)
        if not answers or len(skipped) > max(ALWAYS_SKIPPABLE, MOST_SKIPPED_SHARE * len(paths)):
            path, reason = next(iter(skipped.items()))
            raise InputError(
                f"{len(skipped):,} of the {len(paths):,} images in '{folder}' cannot be read, which is too "
                f"many to leave out; mend or remove them. The first is '{path}': {reason}"
            )
        looks = Looks(digests, np.stack(small), np.stack(features), self._learnt, np.zeros(len(small), bool))
        return Answers(answers, skipped, looks, self._thresholds)


class RunModel:
    identity: str | None = None
    promise: ReviewRule | None = None

    def __init__(self, path: Path, device: str) -> None:
        from adapt.runs.run import load_run  # late, since an ONNX file needs no torch

        self.path, self._run, self._device = path, load_run(path), device
        config = self._run.record.config
        self.classes, self.targets, self.spec = self._run.classes, config.targets, config.spec

    def answer(self, folder: str, paths: list[str], target: str | None) -> Answers:
        from adapt.evaluation.answers import answer_files

        images, probabilities, _, looks = answer_files(self._run, folder, paths, target, self._device)
        name, task = self._run.target_name(target), self._run.model.task
        thresholds = self._run.calibrations[name].thresholds
        own = zip(
            self._run.labels(name, probabilities),
            task.confidence(probabilities, thresholds).tolist(),
            probabilities,
            strict=True,
        )
        answers = (Answer(label, confidence, False, each) for label, confidence, each in own)
        by_path = dict(zip(images.paths, answers, strict=True))
        return Answers(by_path, images.skipped, looks, self._run.thresholds(name))
