"""Pass each image through a frozen encoder once, and keep the features on disk by content."""

import hashlib
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from adapt.callback import duration, note, track
from adapt.config import Settings
from adapt.config.groups import Embedding
from adapt.data.domains import UNLABELLED, Data, Domain
from adapt.data.rows import Mirrored, RowCache, Rows, StoredRows
from adapt.data.store import computed_once
from adapt.distributed import require_same_everywhere
from adapt.nn.classifier import Classifier
from adapt.nn.engines import Engine, engine_for

SECONDS_TIMED = 1


def with_inputs(model: Classifier, data: Data, settings: Settings) -> Data:
    """A frozen backbone sees each image once, so to train on mirror images it must see those too.

    The evaluation images always get exact features, as the exported model computes them.
    """
    embed = partial(inputs_for, model, cache=data.cache, device=model.device, together=True)

    def embedded(domain: Domain, fast: bool | np.ndarray) -> Domain:
        pixels, mirrors = domain.images.pixels, settings.mirror and model.caches_features
        mirrored = embed(Mirrored(pixels), fast=settings.fast_features) if mirrors else None
        return replace(domain, inputs=embed(pixels, fast=fast), mirrored=mirrored)

    scored = data.evaluation
    return replace(
        data,
        sources=[embedded(each, settings.fast_features) for each in data.sources],
        targets=[embedded(each, fast_rows(each, settings)) for each in data.targets],
        evaluation=scored and replace(scored, inputs=embed(scored.images.pixels)),
    )


def fast_rows(target: Domain, settings: Embedding) -> np.ndarray:
    """A mask. Labelled images measure the model and set its promises, so they get the features it serves."""
    return (target.labels == UNLABELLED) & settings.fast_features


def inputs_for(
    model: Classifier,
    pixels: Rows,
    cache: RowCache,
    device: torch.device,
    *,
    together: bool = False,
    fast: bool | np.ndarray = False,
) -> Rows:
    """What `model.network` takes for these images: the encoder's features, or else the pixels themselves.

    `fast` is for all rows, or a mask. With `together`, torchrun's processes share the work, so all must call.
    """
    if not model.caches_features:
        return pixels
    weights, is_fast = _fingerprint(model), np.broadcast_to(fast, len(pixels))
    if together:
        require_same_everywhere({f"the weights or preprocessing of {model.config.backbone.name}": weights})

    def by(engine: type[Engine], rows: np.ndarray) -> Iterator[tuple[int, bytes]]:
        rows_of: dict[bytes, list[int]] = {}
        for row in rows.tolist():
            key = hashlib.sha256(f"{weights} {engine.name}".encode() + pixels.digests[row]).digest()
            rows_of.setdefault(key, []).append(row)

        def compute(keys: list[bytes]) -> Iterator[bytes]:
            return _encoded(engine(model.encoder, device), pixels, [rows_of[key][0] for key in keys])

        for key, value in computed_once(rows_of, compute, together):
            yield from ((row, value) for row in rows_of[key])

    features: np.ndarray | None = None
    for kind in np.unique(is_fast):
        for row, value in by(engine_for(device, kind), np.flatnonzero(is_fast == kind)):
            own = np.frombuffer(value, np.float32)
            if features is None:
                features = cache.allocate(len(pixels), own.shape, np.float32)
            features[row] = own
    assert features is not None
    return StoredRows(features)


def _encoded(engine: Engine, pixels: Rows, rows: list[int]) -> Iterator[bytes]:
    batches = [rows[start : start + engine.batch_size] for start in range(0, len(rows), engine.batch_size)]
    began, is_announced = time.monotonic(), False
    computed = engine.each(_read_ahead(pixels, batches))
    for number, features in enumerate(track(computed, "Computing features", len(batches))):
        if number == 0:  # it also pays for warming up
            began = time.monotonic()
        seconds, ends_a_round = time.monotonic() - began, number % engine.workers == 0
        if ends_a_round and seconds > SECONDS_TIMED and not is_announced:
            expected = duration(seconds / number * len(batches))
            note(f"Features of {len(rows):,} new images: expect about {expected}.")
            is_announced = True
        yield from map(np.ndarray.tobytes, features.numpy())


def _read_ahead(pixels: Rows, batches: list[list[int]]) -> Iterator[Tensor]:
    """The next batch is decoded while the device works on this one."""
    with ThreadPoolExecutor(1) as reader:
        upcoming = reader.submit(pixels.take, batches[0])
        for rows in batches[1:]:
            ready, upcoming = upcoming.result(), reader.submit(pixels.take, rows)
            yield ready
        yield upcoming.result()


def _fingerprint(model: Classifier) -> str:
    digest = hashlib.sha256(model.config.backbone.model_dump_json().encode())
    for tensor in model.encoder.state_dict().values():
        digest.update(tensor.cpu().contiguous().numpy().data)
    return digest.hexdigest()[:32]
