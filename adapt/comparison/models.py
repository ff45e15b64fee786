"""A run or an ONNX file, as something that answers for image files."""

from pathlib import Path
from typing import NamedTuple, Protocol

from adapt.errors import InputError
from adapt.evaluation.evidence import Looks
from adapt.images import PixelSpec


class Answer(NamedTuple):
    label: str
    confidence: float


class Answers(NamedTuple):
    by_path: dict[str, Answer]
    skipped: dict[str, str]  # path -> why it cannot be read
    looks: Looks  # in the order of `by_path`


class Model(Protocol):
    path: Path
    classes: list[str]
    targets: list[str]
    spec: PixelSpec
    identity: str | None

    def answer(self, folder: str, paths: list[str], target: str | None) -> Answers:
        """`folder` is what the user calls these files."""


def open_model(path: Path, device: str) -> Model:
    if path.is_dir():
        from adapt.comparison.run_model import RunModel

        return RunModel(path, device)
    if not path.exists():
        raise InputError(f"'{path}' does not exist; give a run folder, or an ONNX file of `dwt-mec export`")
    from adapt.comparison.onnx_model import OnnxModel

    return OnnxModel(path, device)
