"""Find a network's weights in a checkpoint. Weights that do not fit are an error, and never left random."""

from typing import NamedTuple

from torch import Tensor, nn

from adapt.errors import InputError, listed
from adapt.nn.checkpoints import Checkpoint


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
