"""Pass each image through a frozen encoder once, and keep the features on disk by content."""

import hashlib
import sqlite3
import time
from collections.abc import Container, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn

from adapt.callback import duration, note, track
from adapt.data.domains import Data, Domain
from adapt.data.rows import RowCache, Rows, cache_folder
from adapt.datasets.cache import CACHE_VARIABLE
from adapt.distributed import from_all_ranks, rank, require_same_everywhere
from adapt.errors import InputError
from adapt.nn.classifier import Classifier, as_inputs
from adapt.nn.cpu_kernels import CpuKernels

FEATURES_PER_MESSAGE = 4096


def with_inputs(model: Classifier, data: Data, mirror: bool) -> Data:
    """A frozen backbone sees each image once, so to train on mirror images it must see those too."""
    embed = partial(inputs_for, model, cache=data.cache, device=model.device, together=True)

    def embedded(domain: Domain, mirror: bool) -> Domain:
        pixels = domain.images.pixels
        flipped = (np.flip(each, 1) for each in pixels.each(range(len(pixels))))
        mirrored = embed(data.cache.store(flipped, len(pixels))) if mirror and model.caches_features else None
        return replace(domain, inputs=embed(pixels), mirrored=mirrored)

    data = data.map(partial(embedded, mirror=mirror))
    return replace(data, evaluation=data.evaluation and embedded(data.evaluation, mirror=False))


def inputs_for(
    model: Classifier, pixels: Rows, cache: RowCache, device: torch.device, *, together: bool = False
) -> Rows:
    """What `model.network` takes for these images: the encoder's features, or else the pixels themselves.

    With `together`, torchrun's processes share the work, so all of them must make the call.
    """
    if not model.caches_features:
        return pixels
    keys, encoder = [hashlib.sha256(row).digest() for row in pixels.contents()], _fingerprint(model)
    if together:
        require_same_everywhere({f"the weights or preprocessing of {model.config.backbone.name}": encoder})
    with _store(encoder) as store:
        missing = {key: row for row, key in enumerate(keys) if not _look_up(store, key)}
        own = _own_share(list(missing)) if together else list(missing)
        with torch.no_grad(), _exactly(), CpuKernels(model.encoder.to(device).parameters()):
            _compute(model.encoder, pixels, {key: missing[key] for key in own}, store, device)
        if together:
            _exchange(own, missing, store)
        return cache.store((np.frombuffer(_look_up(store, key), np.float32) for key in keys), len(keys))


def _own_share(needed: list[bytes]) -> list[bytes]:
    """This process's part of what all need. Machines' caches differ, so a key goes to one that needs it."""
    needed_by: dict[bytes, list[int]] = {}
    for number, keys in enumerate(from_all_ranks(needed)):
        for key in keys:
            needed_by.setdefault(key, []).append(number)
    return [key for turn, (key, ranks) in enumerate(needed_by.items()) if ranks[turn % len(ranks)] == rank()]


def _compute(
    encoder: nn.Module, images: Rows, queue: dict[bytes, int], store: sqlite3.Connection, device: torch.device
) -> None:
    keys, batch_size = list(queue), 8 if device.type == "cpu" else 128
    starts, at_once = range(0, len(keys), batch_size), batch_size
    for start in track(starts, "Computing features", len(starts)):
        began, batch = time.monotonic(), keys[start : start + batch_size]
        pixels = images.take(queue[key] for key in batch)
        features, at_once = _encode_within_memory(encoder, pixels, device, at_once)
        _keep(store, zip(batch, map(np.ndarray.tobytes, features.numpy()), strict=True))
        if start == batch_size:  # the first batch also pays for warming up
            expected = duration((time.monotonic() - began) * len(starts))
            note(f"Features of {len(keys):,} new images: expect about {expected}.")


def _exchange(own: list[bytes], missing: Container[bytes], store: sqlite3.Connection) -> None:
    """Give the other processes the features that this one computed, and keep theirs."""
    for start in range(0, max(from_all_ranks(len(own))), FEATURES_PER_MESSAGE):
        sent = {key: _look_up(store, key) for key in own[start : start + FEATURES_PER_MESSAGE]}
        received = [entry for message in from_all_ranks(sent) for entry in message.items()]
        _keep(store, ((key, value) for key, value in received if key in missing and key not in sent))


def _encode_within_memory(
    encoder: nn.Module, pixels: Tensor, device: torch.device, at_once: int
) -> tuple[Tensor, int]:
    """The features, and how many images at once the memory was found to hold."""
    while True:
        try:
            return torch.cat(
                [encoder(as_inputs(part.to(device))).cpu() for part in pixels.split(at_once)]
            ), at_once
        except RuntimeError as error:
            # The CPU's allocator and cuBLAS raise no error class of their own.
            if at_once == 1 or not (
                isinstance(error, torch.OutOfMemoryError) or "alloc" in str(error).lower()
            ):
                raise
        at_once //= 2


@contextmanager
def _exactly() -> Iterator[None]:
    """In true float32, as the exported model computes. cuDNN's convolutions take TF32 unless told not to."""
    allowed, torch.backends.cudnn.allow_tf32 = torch.backends.cudnn.allow_tf32, False
    try:
        yield
    finally:
        torch.backends.cudnn.allow_tf32 = allowed


@contextmanager
def _store(name: str) -> Iterator[sqlite3.Connection]:
    remedy = f"free some disk space, remove the cache, or set {CACHE_VARIABLE} to another folder"
    try:
        store = _connect(str(cache_folder() / f"features-{name}.sqlite"))
    except (OSError, sqlite3.DatabaseError) as error:
        note(f"The feature cache cannot be used ({error}), so this run keeps none; {remedy}.")
        store = _connect("")  # a temporary database
    try:
        yield store
    except sqlite3.DatabaseError as error:
        raise InputError(f"the feature cache in '{cache_folder()}' failed ({error}); {remedy}") from error
    finally:
        store.close()


def _connect(path: str) -> sqlite3.Connection:
    store = sqlite3.connect(path, timeout=120)
    store.execute("CREATE TABLE IF NOT EXISTS features (key BLOB PRIMARY KEY, value BLOB)")
    return store


def _keep(store: sqlite3.Connection, entries: Iterable[tuple[bytes, bytes]]) -> None:
    with store:  # committed at once, so an interrupted run keeps its work
        store.executemany("INSERT OR IGNORE INTO features VALUES (?, ?)", entries)


def _look_up(store: sqlite3.Connection, key: bytes) -> bytes:
    found = store.execute("SELECT value FROM features WHERE key = ?", [key]).fetchone()
    return found[0] if found else b""


def _fingerprint(model: Classifier) -> str:
    digest = hashlib.sha256(model.config.backbone.model_dump_json().encode())
    for tensor in model.encoder.state_dict().values():
        digest.update(tensor.cpu().contiguous().numpy().data)
    return digest.hexdigest()[:32]
