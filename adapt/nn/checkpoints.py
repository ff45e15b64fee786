"""Find a network's weights in a checkpoint. Weights that do not fit are an error, and never left random."""

from collections import Counter
from pathlib import Path
from typing import NamedTuple, Self

from torch import Tensor, nn

from adapt.errors import InputError, listed
from adapt.nn.weight_files import Place, WeightFile, explaining_damage


class Checkpoint(NamedTuple):
    path: Path
    tensors: dict[str, Tensor]  # by their whole names, such as "state_dict.model.fc.weight"
    values: dict[Place, object]  # with the lone numbers that were saved as tensors, beside any state dict

    @classmethod
    def of(cls, file: WeightFile) -> Self:
        found = cls(file.path, {}, dict(file.values))
        state_dicts = {place[:-1] for place in file.tensors if ".".join(place[-1:]).endswith("weight")}
        with explaining_damage(file.path):
            for place, read in file.tensors.items():
                tensor, is_statistic = read(), ".".join(place[-1:]).endswith(("mean", "std"))
                if place[:-1] not in state_dicts and tensor.numel() in (1, 3 if is_statistic else 1):
                    found.values[place] = tensor.flatten().squeeze().tolist()
                else:
                    found.tensors[".".join(place).replace("_orig_mod.", "")] = tensor
        return found


class Misfit(InputError):
    """The weights may be sound, and of another network."""


def _misfit(checkpoint: Checkpoint, name: str, reason: str) -> Misfit:
    return Misfit(
        f"the weights in '{checkpoint.path}' do not fit '{name}', as {reason}; give the --backbone and "
        "the --image-size that they were trained with"
    )


def find_copies(checkpoint: Checkpoint, module: nn.Module, name: str) -> list[str]:
    """The prefix of each copy of the network, whatever wrapped it: Lightning, DataParallel or a script."""
    needed, names = _needed_by(module), checkpoint.tensors
    prefixes = dict.fromkeys(
        key.removesuffix(end) for key in names for end in (needed[0], needed[-1]) if key.endswith(end)
    )
    lacking = {prefix: [key for key in needed if prefix + key not in names] for prefix in prefixes}
    if whole := [prefix for prefix, keys in lacking.items() if not keys]:
        return whole
    missing = min(lacking.values(), key=len, default=needed)
    reason = f"they lack {len(missing)} of its {len(needed)} tensors: {listed(missing, 2)}"
    state = module.state_dict()
    if Counter(state[key].shape for key in needed) <= Counter(each.shape for each in names.values()):
        raise Misfit(
            f"the tensors in '{checkpoint.path}' have the shapes of '{name}' under other names, such as "
            f"'{next(iter(names))}', so only the script that saved them knows how its layers are joined"
        )
    raise _misfit(checkpoint, name, reason)


def load_weights(module: nn.Module, checkpoint: Checkpoint, prefix: str, name: str) -> set[str]:
    """Returns the names of the tensors that it has taken."""
    state = module.state_dict()
    own = {
        key.removeprefix(prefix): each for key, each in checkpoint.tensors.items() if key.startswith(prefix)
    }
    for key in _needed_by(module):
        if (given := list(own[key].shape)) != (wanted := list(state[key].shape)):
            raise _misfit(checkpoint, name, f"'{key}' has the shape {given}, and not {wanted}")
    # A ResNet-34 has all that a ResNet-18 has, and more blocks in the same stages.
    kinds = set(map(_kind_of, state))
    if blocks := [key for key in own if key not in state and _kind_of(key) in kinds and key.count(".") > 2]:
        raise _misfit(checkpoint, name, f"it has no place for {listed(blocks, 2)}")
    module.load_state_dict(state | {key: own[key] for key in _needed_by(module)})
    check_sound(module.state_dict(), checkpoint.path)
    # Older releases of a library saved some buffers that it now computes.
    return {prefix + key for key in own.keys() & {*state, *dict(module.named_buffers())}}


def check_sound(tensors: dict[str, Tensor], model: object) -> None:
    for key, tensor in tensors.items():
        if not tensor.isfinite().all() or (key.endswith("running_var") and (tensor < 0).any()):
            fault = "a negative variance" if tensor.isfinite().all() else "not finite"
            raise InputError(f"'{key}' in '{model}' is {fault}; give an earlier checkpoint")


def _needed_by(module: nn.Module) -> list[str]:
    return [key for key in module.state_dict() if not key.endswith("num_batches_tracked")]


def _kind_of(key: str) -> str:
    return ".".join(part for part in key.split(".") if not part.isdigit())
