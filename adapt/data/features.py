"""Pass each image through a frozen encoder once, and keep the features on disk by content."""

import hashlib
import sqlite3
import time
from collections.abc import Callable, Sequence
from contextlib import closing, nullcontext
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from adapt.console import duration, note, track
from adapt.data.collection import Collection
from adapt.data.rows import RowCache, cache_folder
from adapt.nn.classifier import Classifier, as_inputs


def attach_features(
    model: Classifier, collections: Sequence[Collection], cache: RowCache, device: torch.device
) -> None:
    """If the model has a frozen encoder, make its features each collection's `inputs`."""
    if not model.blueprint.frozen:
        return
    encoder, batch_size = model.encoder.to(device), 8 if device.type == "cpu" else 128
    with closing(_open_store(_fingerprint(model))) as store:
        keys = [[_key(images.pixels.take([row])) for row in range(len(images))] for images in collections]
        missing = {
            key: (images.pixels, row)
            for images, its_keys in zip(collections, keys, strict=True)
            for row, key in enumerate(its_keys)
            if _look_up(store, key) is None
        }
        queue = list(missing)
        starts = range(0, len(queue), batch_size)
        for start in track(starts, "Computing features", len(starts)):
            began, batch = time.monotonic(), queue[start : start + batch_size]
            pixels = torch.cat([rows.take([row]) for rows, row in map(missing.__getitem__, batch)])
            features = encode(encoder, pixels.to(device)).cpu().numpy()
            with store:
                entries = zip(batch, map(np.ndarray.tobytes, features), strict=True)
                store.executemany("INSERT OR REPLACE INTO features VALUES (?, ?)", entries)
            if start == batch_size:  # the first batch also pays for warming up
                expected = duration((time.monotonic() - began) * len(starts))
                note(f"Features of {len(queue):,} new images: expect about {expected}.")

        for images, its_keys in zip(collections, keys, strict=True):
            stored = (np.frombuffer(_look_up(store, key) or b"", np.float32) for key in its_keys)
            first = next(stored)
            images.inputs = cache.allocate(len(images), first.shape, np.float32)
            images.inputs.append(first)
            for row in stored:
                images.inputs.append(row)


@torch.inference_mode()
def encode(encoder: nn.Module, pixels: Tensor) -> Tensor:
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


def _open_store(name: str) -> sqlite3.Connection:
    try:
        return _connect(str(cache_folder() / f"features-{name}.sqlite"))
    except (OSError, sqlite3.DatabaseError) as error:
        note(
            f"The feature cache cannot be used ({error}). Remove it, or set DWT_MEC_CACHE to another folder."
        )
        return _connect("")  # a temporary database


def _connect(path: str) -> sqlite3.Connection:
    store = sqlite3.connect(path, timeout=120)
    store.execute("CREATE TABLE IF NOT EXISTS features (key BLOB PRIMARY KEY, value BLOB)")
    return store


def _look_up(store: sqlite3.Connection, key: bytes) -> bytes | None:
    found = store.execute("SELECT value FROM features WHERE key = ?", [key]).fetchone()
    return found[0] if found else None


def _key(pixels: Tensor) -> bytes:
    return hashlib.sha256(pixels.numpy().data).digest()


def _fingerprint(model: Classifier) -> str:
    digest = hashlib.sha256(model.blueprint.backbone.model_dump_json().encode())
    for tensor in model.encoder.state_dict().values():
        digest.update(tensor.cpu().numpy().tobytes())
    return digest.hexdigest()[:32]
