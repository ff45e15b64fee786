"""The last stage: write a finished run's files. The summary comes last, and marks it as finished."""

import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from torch import Tensor

from adapt.data.domains import Data, Domain
from adapt.images.datasets.label_sets import label_text
from adapt.pipeline.assess import Outcome
from adapt.pipeline.folders import of_each_class
from adapt.pipeline.plan import Plan
from adapt.pipeline.record import begin
from adapt.runs.files import write_bytes, write_json, write_lines
from adapt.runs.images import LabelledImage, as_png, contents, pack, read_index

PIXELS_KEPT = 300 * 224 * 224 * 3
LEAST_IMAGES_KEPT, MOST_IMAGES_KEPT = 16, 512
KEPT_OF_A_CLASS = 30  # source images, however many classes there are


def save(plan: Plan, outcome: Outcome, pages: dict[Path, bytes]) -> None:
    (run, summary, result, _), folder = outcome, plan.workspace
    data = result.trained.state.data
    if not plan.resumable:
        begin(plan, run.record, data)
    run.save(result.targets[0].evidence.source, {each.name: _some_pixels(each) for each in data.targets})
    if plan.settings.kept_images:
        write_bytes(folder.images, pack(plan.began, _labelled_images(plan, data)))
    write_lines(folder.metrics, result.trained.progress.metrics)
    for path, content in pages.items():
        write_bytes(folder.path / path.name, content)
    write_json(folder.summary, summary.as_json())
    for path in [] if plan.settings.keep_candidates else folder.candidates():
        path.unlink()
    plan.folder.take_over()


def _some_pixels(domain: Domain) -> Tensor:
    """To calibrate and verify an export."""
    count = np.clip(PIXELS_KEPT // np.prod(domain.images.pixels.shape), LEAST_IMAGES_KEPT, MOST_IMAGES_KEPT)
    return domain.images.pixels.take(domain.sample(int(count)))


def _labelled_images(plan: Plan, data: Data) -> Iterator[tuple[LabelledImage, bytes]]:
    """All of the targets', and some of each class of the sources, which a retargeted run hands on."""
    classes = plan.folders.classes
    most = max(plan.settings.kept_images, KEPT_OF_A_CLASS * len(classes)) // max(len(data.sources), 1)
    for domain in data.domains:
        images, is_source = domain.images, domain.number < len(plan.model.config.sources)
        rows = (
            of_each_class(list(images.pixels.digests), domain.truth(), most) if is_source else domain.answered
        )
        for row in rows:
            path, label = Path(os.path.abspath(images.paths[row])), domain.labels[row]
            image = LabelledImage(domain.name, is_source, label_text(classes, label), str(path), path.name)
            # Pixels that were cut from a larger frame would be cut again.
            if path.is_file() and (
                path.stat().st_size <= np.prod(images.pixels.shape) or plan.model.config.spec.rule.frame
            ):
                yield image, path.read_bytes()
            else:
                yield image._replace(name="pixels.png"), as_png(images.pixels.take([row])[0].numpy())
    if plan.earlier and not data.sources:
        archive = plan.earlier.folder.images
        yield from contents(archive, (each for each in read_index(archive).images if each.is_source))
