"""The last stage: write a finished run's files. The summary comes last, and marks it as finished."""

from pathlib import Path

import numpy as np
from torch import Tensor

from adapt.data.domains import Domain
from adapt.pipeline.assess import Outcome
from adapt.pipeline.plan import Plan
from adapt.pipeline.record import begin
from adapt.runs.files import write_bytes, write_json, write_lines

PIXELS_KEPT = 300 * 224 * 224 * 3
LEAST_IMAGES_KEPT, MOST_IMAGES_KEPT = 16, 512


def save(plan: Plan, outcome: Outcome, pages: dict[Path, bytes]) -> None:
    (run, summary, result, _), folder = outcome, plan.workspace
    data = result.trained.state.data
    if not plan.resumable:
        begin(plan, run.record, data)
    run.save(result.targets[0].evidence.source, {each.name: _some_pixels(each) for each in data.targets})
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
