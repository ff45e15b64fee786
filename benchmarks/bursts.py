"""Targets that are bursts of a few scenes: does the range by 50 labels hold the accuracy on new scenes?"""

from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import numpy as np
from PIL import Image

from adapt.config.recipes import DEFAULT_BACKBONE, QUICK_BACKBONE, QUICK_IMAGE_SIZE
from adapt.data.domains import UNLABELLED
from adapt.data.rows import StoredRows
from adapt.images.datasets import scan_labelled
from adapt.nn.classifier import Classifier
from adapt.pipeline import rounds
from benchmarks.field import Field
from benchmarks.results import Result, kept, markdown, publish
from benchmarks.saved_features import FeatureSet, features_of, frozen_model, hits_of, sha256, with_labels

SCENES, CROPS, CROP_SIDE = 30, 8, 0.85  # the side as a share of the image's
LABELS = 50
QUICK, DEFAULT = (QUICK_BACKBONE, QUICK_IMAGE_SIZE), (DEFAULT_BACKBONE, None)
_model = cache(frozen_model)


def bursts(folder: Path, model: Classifier, fast: bool) -> FeatureSet:
    """Shifted crops of the first images of the pool, scene by scene."""
    found, random = scan_labelled(folder), np.random.default_rng(0)
    digests = [int(sha256("/".join(Path(path).parts[-2:]))[:16], 16) for path in found.paths]
    scenes = [row for row in sorted(range(len(digests)), key=digests.__getitem__) if digests[row] % 3][
        :SCENES
    ]
    crops = []
    for image in (Image.open(found.paths[row]).convert("RGB") for row in scenes):
        for corner in random.uniform(0, 1 - CROP_SIDE, (CROPS, 2)):
            box = (np.concatenate([corner, corner + CROP_SIDE]) * np.tile(image.size, 2)).tolist()
            crops.append(
                np.asarray(image.resize(model.config.spec.shape[:2], Image.Resampling.BILINEAR, box))
            )
    features = features_of(model, StoredRows(np.asarray(crops)), fast)
    return FeatureSet(
        found.classes, features, np.repeat(np.array(found.labels)[scenes], CROPS), np.arange(len(crops))
    )


def measure(field: Field, data: Path, task: str) -> Result:
    """The labels go to random frames, as from a person who does not know that they repeat."""
    folder, (trial, other) = data / task.split("-")[1] / "labelled", field.trials(task, "whole", 0)
    crops = partial(bursts, folder, fast=field.served is not None)
    trial = replace(trial, pool=crops(_model(*(DEFAULT if other else QUICK))))
    start = field.start(trial, other and replace(other, pool=crops(_model(*QUICK))), 0)
    domain = start.data.targets[0]
    labels = np.where(domain.order.argsort() < LABELS, trial.pool.labels, UNLABELLED)
    fitted = rounds.fit(with_labels(start, labels))
    low, high = fitted.targets[0].summary.measured_accuracy_range or (0, 1)
    truth = hits_of(fitted, trial.unseen).mean()
    figures = {"From": 100 * low, "To": 100 * high, "On new scenes": 100 * truth}
    return (
        {"Scenes found": len(set(domain.groups))}
        | figures
        | {"Holds": "yes" if low <= truth <= high else "no"}
    )


def main() -> None:
    parser = Field.parser(__doc__)
    parser.add_argument("--data", type=Path, required=True, help="holds SET/labelled/CLASS/*")
    flags = parser.parse_args()
    field = Field.of(flags)
    results = {
        task: kept(field.work, (field, task, "bursts"), partial(measure, field, flags.data, task))
        for task in flags.tasks or field.tasks
    }
    rows = {task.replace("-", " to "): list(own.values()) for task, own in results.items()}
    publish(f"bursts, {field.name}", markdown(list(next(iter(results.values()))), rows), flags.docs)


if __name__ == "__main__":
    main()
