"""A training run as a scikit-learn estimator, on images that a program holds."""

import csv
import os
import shutil
import tempfile
import weakref
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np
from scipy.sparse import issparse
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils.validation import check_is_fitted

from adapt.callback import Terminal, quietly, reporting_to
from adapt.config import Folder, Settings
from adapt.errors import InputError, listed
from adapt.hardware import choose_device
from adapt.images.datasets import scan_labelled
from adapt.images.inputs import Images, as_files
from adapt.pipeline import stages
from adapt.pipeline.plan import Job
from adapt.runs.run import load_run


class DomainAdapter(ClassifierMixin, BaseEstimator):
    """Takes the names of `Settings`, but for `source` and `target`. With `out`, the run folder is kept."""

    run_: Path
    __metadata_request__fit: ClassVar = {"target_images": True}

    def __init__(self, **settings: Any) -> None:
        self.set_params(**settings)

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Each setting is an attribute, as in any estimator."""
        return {name: value for name, value in vars(self).items() if name == name.strip("_")}

    def set_params(self, **settings: Any) -> Self:
        self.__dict__.update(settings)
        return self

    def fit(self, images: Images, labels: Iterable[Any], target_images: Images) -> Self:
        """`labels` has a name or a number for each of `images`. `target_images` may also be a folder.

        For several labels an image, it is an indicator matrix, in which NaN or -1 is unknown.
        """
        if {"source", "target", "multi_label"} & self.get_params().keys():
            raise InputError(
                "the source and the target are no settings here, nor is multi_label; give their images to "
                "fit, and several labels an image as an indicator matrix"
            )
        folder = self._temporary_folder()
        (header, rows), source = _columns(labels), folder / "source.csv"
        _write_table(source, as_files(images, folder / "source"), header, rows)
        target = _as_folder(target_images, folder / "target")
        usual: dict[str, Any] = {"out": folder / "run", "multi_label": len(header) > 1}
        settings = Settings(source=source, target=target, **usual | self.get_params())
        names = header if len(header) > 1 else [row[0] for row in rows]
        by_name = {str(value): value for value in names}
        with reporting_to(Terminal()), quietly(warn=True):
            if lost := sorted(
                by_name.keys() - set(scan_labelled(source, multi_label=settings.multi_label).classes)
            ):
                raise InputError(
                    f"the labels {listed(lost)} are empty, are of no image, mean no class, or differ from "
                    "another only in their spelling; rename them, or leave their images out"
                )
            again = hasattr(self, "run_") and self.run_ == settings.out
            summary = stages.run(Job(settings), overwrite=again)
        self.classes_, self._columns = np.unique(
            [by_name.get(name, name) for name in summary.classes], return_index=True
        )
        self.summary_, self.run_, self._run = summary.as_json(), settings.out, load_run(settings.out)
        return self

    def predict_proba(self, images: Images) -> np.ndarray:
        """[N, classes], calibrated, in the order of `classes_`."""
        check_is_fitted(self)
        with tempfile.TemporaryDirectory() as folder:
            if not (paths := as_files(images, Path(folder))):
                return np.zeros((0, len(self.classes_)), np.float32)
            device = choose_device(self.get_params().get("device", "auto"))
            return self._run.answer(self._run.target_name(), paths, device).numpy()[:, self._columns]

    def predict(self, images: Images) -> np.ndarray:
        """Each image's class, or an indicator matrix."""
        probabilities = self.predict_proba(images)
        if (thresholds := self._run.calibrations[self._run.target_name()].thresholds) is None:
            return self.classes_[probabilities.argmax(1)]
        return (probabilities >= thresholds.numpy()[self._columns]).astype(int)

    def export(self, path: Folder, **options: Any) -> Any:
        """Write the ONNX file. The options and the result are those of `export.onnx.export_onnx`."""
        from export.onnx import export_onnx

        check_is_fitted(self)
        return export_onnx(self.run_, path, **options)

    def __getstate__(self) -> dict[str, Any]:
        """A pickle carries the run's files, since their folder may end with this object."""
        state = {name: value for name, value in vars(self).items() if name != "_run"}
        if "run_" in state:
            state["run_"] = {path.name: path.read_bytes() for path in self.run_.iterdir() if path.is_file()}
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        if "run_" in state:
            self.run_ = self._temporary_folder()
            for name, content in state["run_"].items():
                (self.run_ / name).write_bytes(content)
            self._run = load_run(self.run_)

    def _temporary_folder(self) -> Path:
        folder = tempfile.mkdtemp(prefix="dwt-mec-")
        weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        return Path(folder)


def _columns(labels: Any) -> tuple[list[Any], list[list[Any]]]:
    """The headings of the labels in a table, and its rows. A matrix's classes are its columns' numbers."""
    dense = labels.toarray() if issparse(labels) else labels if hasattr(labels, "__array__") else list(labels)
    values = np.asarray(dense, dtype=object)
    if values.ndim == 2 and values.shape[1] > 1:
        if not all(each in (0, 1, -1) or each != each for each in values.flat):
            raise InputError("an indicator matrix holds only 1, 0 and NaN; make it with MultiLabelBinarizer")
        cells = np.select([values == 1, values == 0], ["1", "0"], "")
        return list(range(values.shape[1])), cells.tolist()
    if values.ndim != 1 or isinstance(labels, str) or any(isinstance(x, list | tuple | set) for x in values):
        raise InputError(
            "the labels must be one name or number for each image; give them as a flat list, or for several "
            "labels an image as an indicator matrix"
        )
    plain = [each.item() if hasattr(each, "item") else each for each in values]
    if missing := [index for index, each in enumerate(plain) if each is None or each != each]:
        raise InputError(f"the label at index {missing[0]} is missing; leave its image out")
    return ["label"], [[each] for each in plain]


def _write_table(path: Path, files: Sequence[str], header: list[Any], labels: list[list[Any]]) -> None:
    if not files or len(labels) != len(files):
        raise InputError(f"there are {len(files):,} images and {len(labels):,} labels; give one for each")
    with open(path, "w", newline="", encoding="utf-8", errors="surrogateescape") as file:
        csv.writer(file).writerows(
            [
                ["path", *header],
                *([os.path.abspath(name), *row] for name, row in zip(files, labels, strict=True)),
            ]
        )


def _as_folder(images: Images, folder: Path) -> Path:
    """A run takes its target from a folder, so files that lie elsewhere are linked into one."""
    if isinstance(images, str | os.PathLike) and os.path.isdir(images):
        return Path(images)
    folder.mkdir()
    for index, path in enumerate(map(Path, as_files(images, folder))):
        if not path.is_file():
            raise InputError(f"the target image '{path}' is no file; check its path")
        if path.parent != folder:
            link = shutil.copyfile if os.name == "nt" else os.symlink  # Windows lets few users link
            link(path.resolve(), folder / f"{index:08}{path.suffix}")
    return folder
