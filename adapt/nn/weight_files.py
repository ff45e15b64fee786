"""Read a file of safetensors or of `torch.save`. No code in it is ever run, and nothing in it is imported.

`torch.load` allocates whatever a file asks for, and refuses most objects that hold a script's settings. Here
every pickled object becomes an inert stand-in, and the file is held to its limits before torch is imported.
"""

import fnmatch
import io
import math
import os
import pickle
import pickletools
import zipfile
from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any, NamedTuple

import numpy as np
from safetensors import safe_open

from adapt.errors import InputError, explaining, listed

if TYPE_CHECKING:
    from torch import Tensor

MOST_GROWTH, ALWAYS_UNPACKED = 10, 100 * 10**6  # times the file's size, and bytes
MOST_ENTRIES, MOST_DEPTH, LONGEST_NAME, LONGEST_ARRAY = 1_000_000, 20, 1000, 10**6

# What ordinary tensors and settings call when they are unpickled. A file that calls more is no mere data.
USUAL_CALLS = (
    *("torch._*._rebuild_*", "torch.Size", "torch.device", "torch.serialization._get_layout"),
    *("numpy.dtype", "numpy.*.multiarray.*", "numpy.*._frombuffer", "numpy.random._pickle.*"),
    *("collections.*", "datetime.*", "decimal.Decimal", "pathlib.*Path", "types.SimpleNamespace"),
    *("_codecs.encode", "copy*reg._reconstructor", "functools.partial", "torch.torch_version.*"),
    *("omegaconf.*", "torchvision.transforms.*", "*lightning*.AttributeDict"),
    *(f"*builtin*.{name}" for name in ("*set", "byte*", "range", "slice", "complex", "getattr")),
)
DTYPES = {
    "Double": ("float64", 8),
    "Float": ("float32", 4),
    "Half": ("float16", 2),
    "BFloat16": ("bfloat16", 2),
    "Long": ("int64", 8),
    "Int": ("int32", 4),
    "Short": ("int16", 2),
    "Char": ("int8", 1),
    "Byte": ("uint8", 1),
    "Bool": ("bool", 1),
}
SAVE_PLAINLY = "save the weights alone, with torch.save(model.state_dict(), FILE)"

Place = tuple[str, ...]  # the keys that lead to an entry


class WeightFile(NamedTuple):
    path: Path
    values: dict[Place, Any]  # all that is no tensor: numbers, text, and lists of them
    tensors: dict[Place, Callable[[], "Tensor"]]  # each is read when it is called


def open_weights(path: Path) -> WeightFile:
    with explaining_damage(path):
        start = first_bytes(path)
        if start[8:9] == b"{":
            found = _safetensors(path)
        elif start.startswith((b"PK", pickle.PROTO)):
            found = _sorted_out(path, *(_zipped if start.startswith(b"PK") else _unzipped)(path))
        else:
            raise InputError(f"'{path}' is no file of torch.save, safetensors or ONNX; check the path")
    if not found.tensors:
        raise InputError(f"'{path}' holds no weights; {SAVE_PLAINLY}")
    return found


def explaining_damage(path: Path) -> Any:
    return explaining(f"'{path}' is damaged, or holds no weights", f"copy the file again, or {SAVE_PLAINLY}")


def first_bytes(path: Path) -> bytes:
    with path.open("rb") as file:
        start = file.read(64)
    if start.startswith(b"version https://git-lfs"):
        raise InputError(f"'{path}' is a pointer of Git LFS, and not the model; run `git lfs pull`")
    return start


def check_growth(path: object, size: int, unpacked: int) -> None:
    if unpacked > MOST_GROWTH * size + ALWAYS_UNPACKED:
        raise InputError(
            f"'{path}' has {size:,} bytes and would take {unpacked:,} or more in memory, past the limit of "
            f"{MOST_GROWTH} times a model's size plus {ALWAYS_UNPACKED // 10**6} MB; {SAVE_PLAINLY}"
        )


def session_of(model: bytes) -> Any:
    """Of ONNX Runtime, on the CPU and with no library of custom operators."""
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.log_severity_level = 4  # a failure is raised as well
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")
    return onnxruntime.InferenceSession(model, options, providers=["CPUExecutionProvider"])


def _past_limit(path: Path, limit: str) -> InputError:
    return InputError(f"'{path}' is past the limit of {limit} for a checkpoint; {SAVE_PLAINLY}")


def _holds_code(path: Path, what: str) -> InputError:
    return InputError(
        f"'{path}' holds {what}, and to load that could run any code. Load it where you trust it, and "
        f"{SAVE_PLAINLY}"
    )


def _safetensors(path: Path) -> WeightFile:
    def read(name: str) -> "Tensor":
        with safe_open(path, "pt") as file:
            return file.get_tensor(name)

    with safe_open(path, "np") as file:
        values: dict[Place, Any] = {(name,): text for name, text in (file.metadata() or {}).items()}
        return WeightFile(path, values, {(name,): partial(read, name) for name in file.keys()})  # noqa: SIM118


class _Object(dict):
    """Stands in for any pickled object, and keeps what that was given."""

    origin: str
    arguments: tuple[Any, ...]
    state: Any = None
    __hash__ = object.__hash__  # type: ignore[assignment]

    def __new__(cls, *arguments: Any, **_: Any) -> "_Object":
        self = super().__new__(cls)
        self.arguments = arguments
        return self

    def __init__(self, *_: Any) -> None:
        """Only a call gets here. An instance that is merely filled in does not."""
        if not _is_usual(self.origin):
            raise _Call(self.origin)

    def __setstate__(self, state: Any) -> None:
        self.state = state

    def extend(self, members: list[Any]) -> None:
        self.update(enumerate(members, len(self)))


class _Call(Exception):
    pass


@cache
def _is_usual(origin: str) -> bool:
    return any(fnmatch.fnmatchcase(origin, pattern) for pattern in USUAL_CALLS)


class _Storage(NamedTuple):
    key: str
    dtype: str | None
    width: int  # of one number, in bytes
    size: int  # in bytes


class _Unpickler(pickle.Unpickler):
    storages: dict[str, _Storage]

    def find_class(self, module: str, name: str) -> type:
        return type("Object", (_Object,), {"origin": f"{module}.{name}"})

    def persistent_load(self, saved: Any) -> Any:
        if saved[0] == "module":  # the old format keeps a class's source with it
            return saved[1]
        _, kind, key, _, count, *view = saved
        dtype, width = DTYPES.get(kind.origin.removeprefix("torch.").removesuffix("Storage"), (None, 1))
        return self.storages.setdefault(
            key, _Storage(key, None if any(view) else dtype, width, int(count) * width)
        )


def _unpickle(path: Path, file: IO[bytes], storages: dict[str, _Storage]) -> Any:
    start, count = file.tell(), 0
    for code, argument, _ in pickletools.genops(file):
        count += 100 if "GLOBAL" in code.name else 1  # a class costs about as much as that many numbers
        if count > MOST_ENTRIES or (code.name.endswith("PUT") and int(argument or 0) > MOST_ENTRIES):
            raise _past_limit(path, f"{MOST_ENTRIES:,} entries")
    file.seek(start)
    unpickler = _Unpickler(file, encoding="latin1")
    unpickler.storages = storages
    try:
        return unpickler.load()
    except _Call as call:
        raise _holds_code(path, f"a pickled call of {listed(call.args)}") from None


Unpickled = tuple[Any, Callable[[_Storage], bytes]]


def _zipped(path: Path) -> Unpickled:
    def read(entry: zipfile.ZipInfo) -> bytes:
        with zipfile.ZipFile(path) as archive:
            return archive.read(entry)

    with zipfile.ZipFile(path) as archive:
        check_growth(path, path.stat().st_size, sum(each.file_size for each in archive.infolist()))
        entries = {each.filename.partition("/")[2]: each for each in archive.infolist()}
        if "constants.pkl" in entries:
            raise _holds_code(path, "a TorchScript program")
        if "data.pkl" not in entries:
            raise InputError(f"'{path}' is an archive that torch.save did not write; {SAVE_PLAINLY}")
        for entry in entries.values():
            entry.CRC = entry.CRC or None  # type: ignore[assignment]  # PyTorch can be told to write none
        if damaged := archive.testzip():
            raise ValueError(f"the checksum of '{damaged}' is wrong")
    if "byteorder" in entries and read(entries["byteorder"]) != b"little":
        raise ValueError("its numbers are big-endian")
    content = _unpickle(path, io.BytesIO(read(entries["data.pkl"])), {})
    return content, lambda storage: read(entries[f"data/{storage.key}"])


def _unzipped(path: Path) -> Unpickled:
    """The format before PyTorch 1.6: five pickles, and then each storage after its length."""
    storages, starts = dict[str, _Storage](), {}
    with path.open("rb") as file:
        *_, content, keys = (_unpickle(path, file, storages) for _ in range(5))
        end = file.tell()
    check_growth(path, path.stat().st_size, sum(each.size for each in storages.values()))
    for key in keys:
        starts[key], end = end + 8, end + 8 + storages[key].size
    if end > path.stat().st_size:
        raise ValueError("it is cut short")
    return content, lambda each: np.fromfile(path, np.uint8, each.size, offset=starts[each.key]).tobytes()


def _sorted_out(path: Path, content: Any, read: Callable[[_Storage], bytes]) -> WeightFile:
    @cache
    def numbers(storage: _Storage) -> "Tensor":
        import torch

        dtype, data = getattr(torch, str(storage.dtype)), bytearray(read(storage))
        return torch.frombuffer(data, dtype=dtype) if data else torch.empty(0, dtype=dtype)

    def tensor(storage: _Storage, offset: int, shape: tuple[int, ...], strides: tuple[int, ...]) -> "Tensor":
        return numbers(storage).as_strided(shape, strides, offset)

    found, size, unpacked = WeightFile(path, {}, {}), path.stat().st_size, 0
    for place, value in _entries(path, content):
        if not isinstance(value, _Object):
            found.values[place] = value
            continue
        if "_parameters" in place:
            raise _holds_code(path, "a whole pickled model")
        is_plain = value.origin.endswith(("_rebuild_tensor", "_rebuild_tensor_v2", "_rebuild_from_type_v2"))
        if not is_plain or not value.arguments[0].dtype:
            kind = value.origin.rpartition("_rebuild_")[2].partition("_")[0].replace("tensor", "packed")
            raise InputError(
                f"'{'.'.join(place)}' in '{path}' is a {kind} tensor, and no plain one; {SAVE_PLAINLY}"
            )
        storage, offset, shape, strides = value.arguments[:4]
        unpacked += storage.width * abs(math.prod(map(int, shape[:MOST_DEPTH])))
        check_growth(path, size, unpacked)
        found.tensors[place] = partial(tensor, storage, offset, shape, strides)
    return found


def _entries(path: Path, content: Any) -> Iterator[tuple[Place, Any]]:
    """Each tensor, value or list of values. What is shared counts each time, so a loop meets a limit."""
    waiting: list[tuple[Place, Any]] = [((), _plain(content))]
    count = 0
    while waiting:
        place, value = waiting.pop()
        if len(place) > MOST_DEPTH or sum(map(len, place)) > LONGEST_NAME:
            raise _past_limit(path, f"{MOST_DEPTH} levels of nesting and {LONGEST_NAME:,} letters in a name")
        if type(value) not in (dict, list):
            yield place, value
            continue
        if (count := count + len(value)) > MOST_ENTRIES:
            raise _past_limit(path, f"{MOST_ENTRIES:,} entries")
        keys, members = (
            zip(*(value.items() if type(value) is dict else enumerate(value)), strict=True)
            if value
            else ((), ())
        )
        members = tuple(map(_plain, members))
        if type(value) is list and not any(isinstance(each, dict | list) for each in members):
            yield place, list(members)
        else:
            names = (str(key) if isinstance(key, str | int) else "?" for key in keys)
            waiting += reversed([((*place, name), each) for name, each in zip(names, members, strict=True)])


def _plain(value: Any) -> Any:
    """A stand-in as the dictionary, list or value that it means. Only a tensor stays one."""
    if isinstance(value, tuple | set | frozenset):
        return list(value)
    if not isinstance(value, _Object):
        return getattr(value, "origin", value)
    origin, arguments, state = value.origin, value.arguments, value.state
    if "._rebuild_parameter" in origin:
        return _plain(arguments[0])
    if origin.endswith("._rebuild_from_type_v2") and issubclass(
        arguments[0], _Object
    ):  # a subclass of Tensor
        return arguments[0](*arguments[2])
    if "._rebuild_" in origin:
        return value
    if origin.startswith("numpy.") and origin.endswith((".scalar", "._reconstruct")):
        return _array(state[2], state[4]) if state else _array(*arguments)[0]
    if origin.startswith("omegaconf."):
        return _plain(state.get("_content", state.get("_val")) if isinstance(state, dict) else None)
    if origin == "collections.OrderedDict":
        return dict(*arguments) | value
    if content := dict(value) | (state if isinstance(state, dict) else {}):
        return content
    return arguments[0] if len(arguments) == 1 and isinstance(arguments[0], str | int) else origin


def _array(dtype: _Object, data: Any) -> list[Any]:
    data = data.arguments[0] if isinstance(data, _Object) and data.arguments else data
    if not isinstance(data, str | bytes) or len(data) > LONGEST_ARRAY:
        return data if isinstance(data, list) else ["an array"]
    data = data.encode("latin1") if isinstance(data, str) else data
    return (
        np.frombuffer(data, dtype.arguments[0]).tolist()
        if dtype.arguments[0][0] in "biufU" and data
        else [""]
    )
