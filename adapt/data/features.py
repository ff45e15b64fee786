"""Pass each image through a frozen encoder once, and keep the features on disk by content."""

import hashlib
import sqlite3
import time
from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from adapt.console import duration, note, track
from adapt.data.collection import Collection
from adapt.data.rows import CACHE_VARIABLE, RowCache, Rows, cache_folder
from adapt.data.sharing import from_all_ranks, own_share
from adapt.errors import InputError
from adapt.nn.classifier import Classifier, as_inputs

FEATURES_PER_MESSAGE = 4096


def attach_features(
    model: Classifier,
    collections: Sequence[Collection],
    cache: RowCache,
    device: torch.device,
    *,
    together: bool = False,
) -> None:
    """If the model has a frozen encoder, make its features each collection's `inputs`.

    With `together`, torchrun's processes share the work, so all of them must make the call.
    """
    if not model.blueprint.frozen:
        return
    keys = [[_key(images.pixels.take([row])) for row in range(len(images))] for images in collections]
    with _store(_fingerprint(model)) as store:
        missing = {
            key: (images.pixels, row)
            for images, its_keys in zip(collections, keys, strict=True)
            for row, key in enumerate(its_keys)
            if not _look_up(store, key)
        }
        own = own_share(missing) if together else list(missing)
        _compute(model.encoder.to(device), {key: missing[key] for key in own}, store, device)
        if together:
            _exchange(own, missing, store)
        for images, its_keys in zip(collections, keys, strict=True):
            shape = np.frombuffer(_look_up(store, its_keys[0]), np.float32).shape
            images.inputs = cache.allocate(len(images), shape, np.float32)
            for key in its_keys:
                images.inputs.append(np.frombuffer(_look_up(store, key), np.float32))


def _compute(
    encoder: nn.Module, queue: dict[bytes, tuple[Rows, int]], store: sqlite3.Connection, device: torch.device
) -> None:
    keys, batch_size = list(queue), 8 if device.type == "cpu" else 128
    starts, at_once = range(0, len(keys), batch_size), batch_size
    for start in track(starts, "Computing features", len(starts)):
        began, batch = time.monotonic(), keys[start : start + batch_size]
        pixels = torch.cat([rows.take([row]) for rows, row in map(queue.__getitem__, batch)])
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
                [_encode(encoder, part.to(device)).cpu() for part in pixels.split(at_once)]
            ), at_once
        except RuntimeError as error:
            # The CPU's allocator and cuBLAS raise no error class of their own.
            if at_once == 1 or not (
                isinstance(error, torch.OutOfMemoryError) or "alloc" in str(error).lower()
            ):
                raise
        at_once //= 2


@torch.inference_mode()
def _encode(encoder: nn.Module, pixels: Tensor) -> Tensor:
    """Always in float32, so that the cached features are those that the exported model computes."""
    with _OneDnnLinear() if pixels.is_cpu and torch.backends.mkldnn.is_available() else nullcontext():
        return encoder(as_inputs(pixels))


class _OneDnnLinear(TorchFunctionMode):
    """Send linear layers to oneDNN, since the default library runs at half the speed on AMD processors."""

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        if func is F.linear and not kwargs:
            return F.linear(args[0].to_mkldnn(), *args[1:]).to_dense()
        return func(*args, **kwargs or {})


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


def _key(pixels: Tensor) -> bytes:
    return hashlib.sha256(pixels.numpy().data).digest()


def _fingerprint(model: Classifier) -> str:
    digest = hashlib.sha256(model.blueprint.backbone.model_dump_json().encode())
    for tensor in model.encoder.state_dict().values():
        digest.update(tensor.cpu().numpy().tobytes())
    return digest.hexdigest()[:32]
