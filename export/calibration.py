"""The labelled target images on which thresholds are set, and what the written file makes of them."""

import random
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np
import torch

from adapt.callback import Warnings
from adapt.data.collection import Collection, collect
from adapt.data.copies import USUAL_SPREAD
from adapt.data.features import inputs_for
from adapt.data.near_copies import appearance, class_spread, has_near_copy, near_copies
from adapt.data.rows import RowCache, Rows
from adapt.data.seen import rows_among
from adapt.datasets.scanning import scan_with_unknown
from adapt.errors import InputError
from adapt.images import ImageError, PixelSpec, decode
from adapt.runs.labelled import (
    LabelledSample,
    read_labelled_features,
    read_labelled_sample,
    read_source_digests,
)
from adapt.runs.run import Run
from export.verification import probabilities_of

MOST_IMAGES = 10_000  # near copies are looked for among all pairs
SAME_IMAGE = 0.02  # the distance of two features, over their length, that rounding in training explains
BATCH = 32


class CalibrationImages(NamedTuple):
    sample: LabelledSample
    pixels: Rows | None = None  # of images from --calibrate-on, which the model itself may score

    @classmethod
    def of_run(cls, run: Run, target: str) -> Self | None:
        sample = read_labelled_sample(run.folder, target)
        return sample and cls(sample)

    @classmethod
    def of_folder(cls, run: Run, target: str, folder: Path, label_column: str | None) -> Self:
        number, cache, warn = run.record.config.target_domain(target), RowCache(), Warnings()
        found = scan_with_unknown(folder, run.classes, warn, label_column=label_column)
        chosen = random.Random(0).sample(range(len(found.paths)), min(len(found.paths), MOST_IMAGES))
        paths, labels = [found.paths[row] for row in chosen], [found.labels[row] for row in chosen]
        images = collect(folder, paths, run.record.config.spec_of(number), cache, labels)
        for path, reason in images.skipped.items():
            warn(f"left out '{path}': {reason}")
        inputs, every = (
            inputs_for(run.model, images.pixels, cache, torch.device("cpu")),
            np.arange(len(images)),
        )
        _refuse_source_images(run, images, inputs)
        features, logits = run.model.outputs(inputs.batches(every), number)
        source = run.source_sample()
        spread = USUAL_SPREAD if source.is_of_head else class_spread(source.features, source.labels)
        groups = near_copies(appearance(inputs, every), spread if run.model.caches_features else USUAL_SPREAD)

        learnt = np.isin(every, rows_among(images, run.record.labelled))
        if (labelled := read_labelled_features(run.folder, target)) is not None:
            learnt |= has_near_copy(features, labelled.float(), spread)
        kept = every[~np.isin(groups, groups[learnt])]
        if not len(kept):
            raise InputError(
                f"the run was given the label of every image of '{folder}', or of a near copy, so none can "
                "calibrate it; give other images, or leave out --calibrate-on to use the run's random sample"
            )
        if len(kept) < len(every):
            warn(
                f"{len(every) - len(kept):,} of the {len(every):,} images of '{folder}' are left out, "
                "since the run was given their labels, or those of near copies"
            )
        own = run.calibrations[target]
        probabilities = ((logits + own.prior_bias) / own.temperature).softmax(1).numpy()
        paths = [images.paths[row] for row in kept]
        sample = LabelledSample(paths, images.labels[kept], groups[kept], probabilities[kept])
        return cls(sample, cache.store(images.pixels.each(kept), len(kept)))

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


def _refuse_source_images(run: Run, images: Collection, inputs: Rows) -> None:
    """The run may know only a sample of the source, so to leave out those that it knows would not do."""
    same = rows_among(images, read_source_digests(run.folder)).tolist()
    known = run.source_sample().features.float()  # all that a run of an earlier format has
    for domain in range(len(run.record.config.sources)):
        features = run.model.outputs(inputs.batches(np.arange(len(images))), domain).features
        nearest = torch.cat([torch.cdist(part, known).amin(1) for part in features.split(1024)])
        same += np.flatnonzero(nearest < SAME_IMAGE * features.norm(dim=1)).tolist()
    if same:
        raise InputError(
            f"'{images.folder}' holds images of the source, such as '{images.paths[same[0]]}', and the "
            "model has learnt from those; give --calibrate-on only images of the target"
        )
