"""From a model that was trained elsewhere to a run: its backbone, its head, its classes and its pixels.

A file is held to its limits before torch is imported, so that its refusal is quick and takes little memory.
"""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from adapt.errors import InputError, explaining, listed

if TYPE_CHECKING:
    from adapt.nn.importing.foreign import ForeignModel, Stated

ONNX_ROUTE = (
    "Any model can come as an ONNX file, as from torch.onnx.export(model.eval(), (images,), 'model.onnx'), "
    "or in Python as the torch.nn.Module itself, given to import_model"
)
OF_WEIGHTS = ".pt", ".pth", ".ckpt", ".bin", ".tar", ".safetensors", ".onnx"
IN_A_FOLDER = "model.safetensors", "pytorch_model.bin"


def read_model(model: Any, backbone: str | None, given: "Stated") -> "ForeignModel":
    if not isinstance(model, str | os.PathLike):
        from adapt.nn.importing.black_boxes import read_module

        return read_module(model, given)
    name, path = os.fspath(model), Path(model).expanduser()
    may_be_on_the_hub = name.count("/") == 1 and not name.startswith((".", "/", "~"))
    if not path.exists() and (backbone or not may_be_on_the_hub or name.endswith(OF_WEIGHTS)):
        raise InputError(f"'{name}' does not exist; check the path")
    if is_onnx(path):
        from adapt.nn.importing.onnx_files import read_onnx

        wrapped = read_onnx(path, given)
        from adapt.nn.importing.black_boxes import as_black_box

        return as_black_box(wrapped, path.name)
    with pointing_to_onnx():
        return _read_weights(path, backbone, given)


def is_onnx(path: Path) -> bool:
    """By its name, or by the two fields with which such a file begins."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        start = file.read(3)
    return path.suffix.lower() == ".onnx" or (start[:1] == b"\x08" and start[2:] in (b"\x12", b":"))


@contextmanager
def pointing_to_onnx() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{error}. {ONNX_ROUTE}") from error


def _read_weights(path: Path, backbone: str | None, given: "Stated") -> "ForeignModel":
    from adapt.nn.importing.recorded import flattened
    from adapt.nn.weight_files import open_weights

    config = _config(path)
    is_of_timm = "architecture" in config
    if path.is_file() or is_of_timm:
        file = open_weights(path if path.is_file() else _weights_in(path))
        if is_of_timm:
            file.values.update(flattened(_as_timm_reads(config)))
        from adapt.nn.importing.state_dicts import read_state_dict

        return read_state_dict(file, backbone, given)
    if backbone:
        raise InputError(f"'{path}' is a folder; give the file of weights, or leave out --backbone")
    for each in [*path.glob("*.safetensors")] or path.glob("pytorch_model*.bin"):
        open_weights(each)
    from adapt.nn.importing.published import read_published

    return read_published(str(path), given)


def _config(path: Path) -> dict[str, Any]:
    """That of a folder, of a name on the hub, or of a file that lies where timm has saved it."""
    with explaining(f"cannot read the config.json of '{path}'", "check the path or the name"):
        if not path.exists():
            from huggingface_hub import hf_hub_download

            return dict(json.loads(Path(hf_hub_download(path.as_posix(), "config.json")).read_bytes()))
        file = (path if path.is_dir() else path.parent) / "config.json"
        if file.exists() and (path.is_dir() or path.name in IN_A_FOLDER):
            return dict(json.loads(file.read_bytes()))
    if path.is_dir():
        inside = sorted(each.name for each in path.iterdir() if each.name.endswith(OF_WEIGHTS))
        raise InputError(
            f"'{path}' has no config.json; give a file of weights{f': {listed(inside)}' * bool(inside)}"
        )
    return {}


def _weights_in(folder: Path) -> Path:
    if folder.is_dir():
        return next(filter(Path.exists, (folder / name for name in IN_A_FOLDER)), folder / IN_A_FOLDER[0])
    from transformers.utils import cached_file

    with explaining(f"cannot fetch the weights of '{folder}'", "download them, and give the folder"):
        found = (
            cached_file(folder.as_posix(), name, _raise_exceptions_for_missing_entries=False)
            for name in IN_A_FOLDER
        )
        return Path(next(filter(None, found)))


def _as_timm_reads(config: dict[str, Any]) -> dict[str, Any]:
    """Its own entries win over those of the card that it began with, and ImageNet's classes go unnamed."""
    own = config.get("pretrained_cfg", {}) | config | {"pretrained_cfg": None}
    if (
        not (own.get("label_names") or own.get("labels") or own.get("id2label"))
        and own.get("num_classes") == 1000
    ):
        from timm.data import ImageNetInfo

        own["label_names"] = ImageNetInfo().label_descriptions()
    return own
