"""Read a checkpoint that was saved elsewhere, and find a network's weights in it.

No code in the file is ever run. Weights that do not fit are an error, and never left random.
"""

import fnmatch
import zipfile
from collections import OrderedDict
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import safetensors.torch
import torch
from torch import Tensor, nn

from adapt.errors import InputError, explaining, listed

# What training scripts keep beside the weights. These are never imported: an empty object stands in.
SETTINGS = (
    *("argparse.Namespace", "types.SimpleNamespace", "pathlib.*Path", "datetime.*", "typing.Any"),
    *("omegaconf.*", "numpy.*.multiarray.*", "numpy.dtype", "numpy.ndarray", "torchvision.transforms.*"),
    *("builtins.dict", "builtins.list", "builtins.int", "builtins.str"),
)
MAPPINGS = ("collections.defaultdict", "*lightning*.AttributeDict")
CLASS_KEYS = ("classes", "class_names", "class_to_idx", "idx_to_class", "id2label")
DEEPEST = 3  # of dictionaries within dictionaries

SAVE_PLAINLY = "save the weights alone, with torch.save(model.state_dict(), FILE)"


class Checkpoint(NamedTuple):
    path: Path
    state_dicts: dict[str, dict[str, Tensor]]  # by their place in the file, such as "state_dict."
    classes: list[str] | None


def read_checkpoint(path: Path) -> Checkpoint:
    with explaining(f"cannot read the weights in '{path}'", f"copy the file again, or {SAVE_PLAINLY}"):
        with path.open("rb") as file:
            is_safetensors = file.read(9)[8:] == b"{"
        content = safetensors.torch.load_file(path) if is_safetensors else _unpickle_weights(path)
    found = {
        place: tensors
        for place, own in _dictionaries(content)
        if (tensors := {str(name): each for name, each in own.items() if isinstance(each, Tensor)})
    }
    if not found:
        raise InputError(f"'{path}' holds no weights; {SAVE_PLAINLY}")
    names = (_class_names(own.get(key)) for _, own in _dictionaries(content) for key in CLASS_KEYS)
    return Checkpoint(path, found, next(filter(None, names), None))


def _unpickle_weights(path: Path) -> Any:
    named = torch.serialization.get_unsafe_globals_in_checkpoint(path) if zipfile.is_zipfile(path) else []
    stand_ins: list[Any] = []
    for name in sorted(named):
        if not any(fnmatch.fnmatchcase(name, pattern) for pattern in SETTINGS + MAPPINGS):
            raise InputError(
                f"'{path}' holds pickled objects such as {listed([name])}, and to load those could run any "
                f"code. Load it where you trust it, and {SAVE_PLAINLY}"
            )
        is_mapping = any(fnmatch.fnmatchcase(name, pattern) for pattern in MAPPINGS)
        stand_ins.append((_Mapping if is_mapping else _Nothing, name))
    with torch.serialization.safe_globals(stand_ins), path.open("rb") as file:
        return torch.load(file, map_location="cpu", weights_only=True)


class _Nothing:
    def __init__(self, *_: object) -> None: ...

    def __setstate__(self, _: object) -> None: ...


class _Mapping:
    """PyTorch's restricted unpickler fills only the plainest dictionaries."""

    def __new__(cls, *_: object) -> Any:
        return OrderedDict()


def _dictionaries(content: Any, place: str = "", depth: int = 0) -> Iterator[tuple[str, Mapping]]:
    if isinstance(content, Mapping) and depth <= DEEPEST:
        yield place, content
        for name, value in content.items():
            yield from _dictionaries(value, f"{place}{name}.", depth + 1)


def _class_names(value: Any) -> list[str] | None:
    """From a list, or a dictionary between names and numbers, either way round."""
    if isinstance(value, Mapping):
        if all(isinstance(number, int) for number in value.values()):
            value = {number: name for name, number in value.items()}
        by_number = {str(number): name for number, name in value.items()}
        value = [by_number.get(str(number)) for number in range(len(by_number))]
    is_list = isinstance(value, list | tuple) and all(isinstance(name, str) for name in value)
    return list(value) if is_list else None


class Misfit(InputError):
    def __init__(self, checkpoint: Checkpoint, name: str, reason: str) -> None:
        super().__init__(
            f"the weights in '{checkpoint.path}' do not fit '{name}', as {reason}; give the --backbone and "
            "the --image-size that they were trained with"
        )


class Weights(NamedTuple):
    """One copy of a network in a checkpoint."""

    prefix: str  # of its tensors' names, such as "state_dict.model."
    own: dict[str, Tensor]  # those under the prefix, without it
    beside: dict[str, Tensor]  # the rest of the same state dict


def find_weights(checkpoint: Checkpoint, module: nn.Module, name: str) -> Weights:
    """Whatever wrapped the network: Lightning, DataParallel or torch.compile.

    Of several copies a moving average is taken, as timm does.
    """
    needed, found = _needed_by(module), []
    for place, tensors in checkpoint.state_dicts.items():
        tensors = {key.replace("_orig_mod.", ""): each for key, each in tensors.items()}
        ends = (needed[0], needed[-1])
        for prefix in sorted({key.removesuffix(end) for key in tensors for end in ends if key.endswith(end)}):
            own = {key.removeprefix(prefix): each for key, each in tensors.items() if key.startswith(prefix)}
            beside = {key: each for key, each in tensors.items() if not key.startswith(prefix)}
            found.append(Weights(place + prefix, own, beside))
    if whole := [each for each in found if each.own.keys() >= set(needed)]:
        return max(whole, key=lambda each: "ema" in each.prefix)
    missing = min(([key for key in needed if key not in each.own] for each in found), key=len, default=needed)
    raise Misfit(
        checkpoint, name, f"they lack {len(missing)} of its {len(needed)} tensors: {listed(missing, 2)}"
    )


def load_weights(module: nn.Module, weights: Weights, checkpoint: Checkpoint, name: str) -> dict[str, Tensor]:
    """Returns the tensors under the prefix that the module has no place for, such as those of a head."""
    state = module.state_dict()
    for key in _needed_by(module):
        if (given := list(weights.own[key].shape)) != (wanted := list(state[key].shape)):
            raise Misfit(checkpoint, name, f"'{key}' has the shape {given}, and not {wanted}")
        if not weights.own[key].isfinite().all():
            raise InputError(f"'{key}' in '{checkpoint.path}' is not finite; give an earlier checkpoint")
    rest = {key: each for key, each in weights.own.items() if key not in state}
    # A ResNet-34 has all that a ResNet-18 has, and more blocks in the same stages.
    if blocks := [key for key in rest if _kind_of(key) in set(map(_kind_of, state)) and key.count(".") > 2]:
        raise Misfit(checkpoint, name, f"it has no place for {listed(blocks, 2)}")
    module.load_state_dict({key: weights.own.get(key, own) for key, own in state.items()})
    return rest


def _needed_by(module: nn.Module) -> list[str]:
    return [key for key in module.state_dict() if not key.endswith("num_batches_tracked")]


def _kind_of(key: str) -> str:
    return ".".join(part for part in key.split(".") if not part.isdigit())
