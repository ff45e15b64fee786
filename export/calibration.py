"""The labelled target images on which thresholds are set, and what the written file makes of them."""

import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np
import torch

from adapt.callback import Warnings
from adapt.data.collection import Collection
from adapt.data.features import inputs_for
from adapt.data.rows import RowCache, Rows, Selection
from adapt.errors import InputError
from adapt.evaluation.answers import answer_files
from adapt.evaluation.evidence import nothing_to_score, read_test_set, unlearnt
from adapt.images import ImageError, PixelSpec, decode
from adapt.runs.labelled import LabelledSample
from adapt.runs.run import Run
from export.verification import probabilities_of

MOST_IMAGES, MOST_FOR_A_FIGURE = 10_000, 300
SAME_IMAGE = 0.02  # the distance of two features, over their length, that rounding in training explains
BATCH = 32


class CalibrationImages(NamedTuple):
    sample: LabelledSample
    pixels: Rows | None = None  # of images from --calibrate-on, which the model itself may score

    @classmethod
    def of_run(cls, run: Run, target: str) -> Self | None:
        sample = run.labelled.samples.get(target)
        return sample and cls(sample)

    @classmethod
    def of_folder(cls, run: Run, target: str, folder: Path, label_column: str | None) -> Self:
        test = read_test_set(folder, run.classes, warn := Warnings(), label_column)
        paths, labels = list(test.by_path), test.numbers(run.classes)
        chosen = _at_most(MOST_IMAGES, len(paths))
        images, probabilities, unfamiliar, looks = answer_files(
            run, test.source, [paths[row] for row in chosen], target, "cpu", [labels[row] for row in chosen]
        )
        for path, reason in images.skipped.items():
            warn(f"left out '{path}': {reason}")
        if not run.labelled.source:
            _refuse_source_images(run, images)
        rows, scenes = unlearnt(test.source, images.paths, [looks], warn)
        if not len(rows):
            raise nothing_to_score(folder)
        kept = LabelledSample(images.paths, images.labels, images.labels, probabilities, unfamiliar).of(rows)
        skipped = math.ceil(test.skipped * len(chosen) / len(paths))
        return cls(kept._replace(groups=scenes, skipped=skipped), Selection((images.pixels, rows)))

    def for_a_figure(self, file: Path, float32: Path, spec: PixelSpec) -> LabelledSample | None:
        """As `through`, where nothing is promised. A file in fewer bits has no figure without the images."""
        if self.pixels or file == float32:
            return self.through(file, float32, spec)
        fewer = self._replace(sample=self.sample.of(_at_most(MOST_FOR_A_FIGURE, len(self.sample.labels))))
        return fewer.through(file, float32, spec) if all(map(os.path.isfile, fewer.sample.paths)) else None

    def through(self, file: Path, float32: Path, spec: PixelSpec) -> LabelledSample:
        """The sample as `file` answers it."""
        if self.pixels:
            batches = (each.numpy() for each in self.pixels.batches(np.arange(len(self.pixels))))
            return self.sample._replace(probabilities=probabilities_of(file, batches))
        if file == float32:
            return self.sample
        # The file may have learnt these labels, so only what rounding does to its logits is taken from it.
        reduced, full = (
            probabilities_of(each, self._read_again(spec)).astype(np.float64) + 1e-30
            for each in (file, float32)
        )
        moved = (self.sample.probabilities + 1e-30) * reduced / full
        return self.sample._replace(probabilities=(moved / moved.sum(1, keepdims=True)).astype(np.float32))

    def _read_again(self, spec: PixelSpec) -> Iterator[np.ndarray]:
        def read(path: str) -> np.ndarray:
            try:
                return decode(path, spec)
            except ImageError as error:
                raise InputError(
                    f"a promise in fewer bits is checked on the run's labelled images, and '{path}' can no "
                    f"longer be read ({error}); put it back, give --calibrate-on, or export as fp32"
                ) from None

        for start in range(0, len(self.sample.paths), BATCH):
            yield np.stack([read(path) for path in self.sample.paths[start : start + BATCH]])


def _at_most(count: int, total: int) -> np.ndarray:
    return np.sort(np.random.default_rng(0).permutation(total)[:count])


def _refuse_source_images(run: Run, images: Collection) -> None:
    """A run of format 1 or 2 knows only a sample of its source, so to leave those out would not do."""
    inputs, same = inputs_for(run.model, images.pixels, RowCache(), torch.device("cpu")), []
    known = run.source_sample().features.float()
    for domain in range(len(run.record.config.sources)):
        features = run.model.outputs(inputs.batches(np.arange(len(images))), domain).features
        nearest = torch.cat([torch.cdist(part, known).amin(1) for part in features.split(1024)])
        same += np.flatnonzero(nearest < SAME_IMAGE * features.norm(dim=1)).tolist()
    if same:
        raise InputError(
            f"'{images.folder}' holds images of the source, such as '{images.paths[same[0]]}', and the "
            "model has learnt from those; give --calibrate-on only images of the target"
        )
