"""A finished run's answers, as its exported model gives them. Nothing here feeds back into training."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from torch import Tensor

from adapt.data.collection import Collection, collect
from adapt.data.domains import Domain, SourceSample
from adapt.data.features import inputs_for
from adapt.data.rows import RowCache
from adapt.evaluation.copies import short_digests
from adapt.evaluation.evidence import Learnt, Looks
from adapt.evaluation.near_copies import class_spread, has_near_copy, thumbnails
from adapt.hardware import choose_device, tuned_for_speed
from adapt.runs.files import explaining_faults
from adapt.runs.run import Run


class RunAnswers(NamedTuple):
    images: Collection  # the files that can be read
    probabilities: np.ndarray
    unfamiliar: np.ndarray
    looks: Looks


def answer_files(
    run: Run, folder: str, paths: list[str], target: str | None, device_name: str, labels: Sequence[int] = ()
) -> RunAnswers:
    device, cache = choose_device(device_name), RowCache()
    name, number = run.target_name(target), run.record.config.target_domain(target)
    with explaining_faults("The run is untouched"), tuned_for_speed():
        images = collect(folder, paths, run.record.config.spec_of(number), cache, labels)
        inputs = inputs_for(run.model.to(device), images.pixels, cache, device)
        return answer_domain(
            run, replace(Domain.split(name, number, images), inputs=inputs), run.source_sample()
        )


def answer_domain(run: Run, domain: Domain, source: SourceSample) -> RunAnswers:
    """In float32, as the exported model computes."""
    calibration, images, rows = run.calibrations[domain.name], domain.images, np.arange(len(domain.images))
    features, logits = domain.outputs(run.model, rows)
    probabilities = run.probabilities(domain.name, logits).numpy()
    unfamiliar = calibration.is_unfamiliar(features)
    if run.model.caches_features and not run.model.is_black_box:
        is_near = _is_near_learnt(run, domain, features, source)
    else:  # a network that has trained draws each class together, and its signature leaves the classes out
        features, is_near = features @ calibration.signature_weight.T, rows < 0
    small = thumbnails(images.pixels.each(rows))
    looks = Looks(short_digests(images), small, features.numpy(), read_learnt(run), is_near)
    return RunAnswers(images, probabilities, unfamiliar, looks)


def read_learnt(run: Run) -> Learnt:
    return Learnt({*run.record.labelled, *run.labelled.source}, run.labelled.sketches)


def _is_near_learnt(run: Run, domain: Domain, features: Tensor, source: SourceSample) -> np.ndarray:
    """A frozen backbone's features also know another frame of a labelled scene."""
    rows = np.arange(len(features))
    if source.is_of_head:
        return rows < 0
    known = source.features.numpy()
    pairs = [(domain.outputs(run.model, rows, statistics=0).features.numpy(), known)]
    if (labelled := run.labelled.features.get(domain.name)) is not None:
        pairs.append((features.numpy(), labelled.float().numpy()))
    spread = class_spread(known, source.labels.numpy())
    return np.any([has_near_copy(*pair, spread) for pair in pairs], axis=0)
