"""Files that are whole or absent, whenever the process dies, and that say so when they are damaged."""

import errno
import json
import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import safetensors.torch
import torch
from safetensors import SafetensorError, safe_open
from torch import Tensor

from adapt import files
from adapt.errors import InputError

WITH_IMAGES = ("samples.safetensors", "images.zip", "examples.json")


def write_bytes(path: Path, content: bytes) -> None:
    files.write(path, content, "run", private=path.name in WITH_IMAGES or path.suffix == ".html")


def json_bytes(value: Any) -> bytes:
    return (json.dumps(value, indent=2, allow_nan=False) + "\n").encode()


def write_json(path: Path, value: Any) -> None:
    write_bytes(path, json_bytes(value))


def write_lines(path: Path, values: Iterable[Any]) -> None:
    write_bytes(path, "".join(json.dumps(value) + "\n" for value in values).encode())


def write_tensors(path: Path, tensors: Mapping[str, Tensor], notes: Any = None) -> None:
    """Tensors as safetensors, with a checksum and any JSON notes in the metadata."""
    plain = {name: tensor.detach().cpu().contiguous().clone() for name, tensor in tensors.items()}
    metadata = {"checksum": _checksum(plain), "notes": json.dumps(notes)}
    write_bytes(path, safetensors.torch.save(plain, metadata))


def read_json(path: Path) -> Any:
    with reading(path):
        return json.loads(path.read_bytes())


def read_tensors(path: Path) -> tuple[dict[str, Tensor], Any]:
    with reading(path), safe_open(path, "pt") as file:
        tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
        metadata = file.metadata() or {}
        if metadata["checksum"] != _checksum(tensors):
            raise ValueError("its checksum is wrong")
        return tensors, json.loads(metadata["notes"])


def with_prefix(prefix: str, tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    return {f"{prefix}.{name}": tensor for name, tensor in tensors.items()}


def under_prefix(prefix: str, tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    start = f"{prefix}."
    return {name.removeprefix(start): tensor for name, tensor in tensors.items() if name.startswith(start)}


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Blame the file for whatever goes wrong in making sense of it."""
    try:
        yield
    except (OSError, ValueError, KeyError, TypeError, RuntimeError, SafetensorError, BadZipFile) as error:
        reason = str(error).partition("\n")[0][:150]
        raise InputError(
            f"'{path}' is missing or damaged ({reason}); copy the run folder again, or train it anew"
        ) from error


@contextmanager
def explaining_faults(advice: str) -> Iterator[None]:
    """Turn a full disk or memory that ran out into a message, which ends with `advice`."""
    try:
        yield
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        remedy = "the disk is full; free some space" if full else "check the path and its permissions"
        raise InputError(f"a file cannot be used ({error}): {remedy}. {advice}") from error
    except (MemoryError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and not _is_out_of_memory(error):
            raise
        raise InputError(
            f"memory ran out; close other programs, or start anew with a smaller --batch-size, --image-size "
            f"or cache_megabytes. {advice}"
        ) from error


def _is_out_of_memory(error: RuntimeError) -> bool:
    return isinstance(error, torch.OutOfMemoryError) or "can't allocate memory" in str(error)


def _checksum(tensors: Mapping[str, Tensor]) -> str:
    value = 0
    for name in sorted(tensors):
        value = zlib.crc32(tensors[name].reshape(-1).view(torch.uint8).numpy().data, value)
    return f"{value:08x}"
