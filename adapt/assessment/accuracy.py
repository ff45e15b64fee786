"""A finished run's answers, as its exported model gives them. Nothing here feeds back into training."""

from dataclasses import replace

import numpy as np

from adapt.data.collection import Collection, collect
from adapt.data.domains import Domain
from adapt.data.features import inputs_for
from adapt.data.rows import RowCache
from adapt.hardware import choose_device, tuned_for_speed
from adapt.runs.files import explaining_faults
from adapt.runs.run import Run


def answer_files(
    run: Run, folder: str, paths: list[str], target: str | None, device_name: str
) -> tuple[Collection, np.ndarray]:
    """The files that can be read, and their probabilities."""
    device, cache = choose_device(device_name), RowCache()
    name, number = run.target_name(target), run.record.config.target_domain(target)
    with explaining_faults("The run is untouched"), tuned_for_speed():
        images = collect(folder, paths, run.record.config.spec_of(number), cache)
        inputs = inputs_for(run.model.to(device), images.pixels, cache, device)
        domain = replace(Domain.split(name, number, images), inputs=inputs)
        return images, probabilities_of(run, domain, np.arange(len(images)))


def probabilities_of(run: Run, domain: Domain, rows: np.ndarray) -> np.ndarray:
    """In float32, as the exported model computes."""
    calibration, logits = run.calibrations[domain.name], domain.outputs(run.model, rows).logits
    return ((logits + calibration.prior_bias) / calibration.temperature).softmax(1).numpy()
