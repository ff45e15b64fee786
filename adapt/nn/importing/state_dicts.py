"""A timm or torchvision classifier, from a checkpoint. Every tensor in it is taken, or is accounted for."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import dropwhile, zip_longest
from typing import Any

import timm
import torch
from torch import Tensor, nn
from torch.nn.modules.module import register_module_parameter_registration_hook

from adapt.errors import InputError, explaining, listed
from adapt.images import sides
from adapt.images.patterns import patterns
from adapt.nn.backbones import Backbone, is_of_torchvision, stem_of, timm_card
from adapt.nn.checkpoints import Checkpoint, Misfit, check_sound, find_copies, load_weights
from adapt.nn.importing.foreign import ForeignModel, Pixels, Stated
from adapt.nn.importing.recorded import OF_TRAINING, Recorded
from adapt.nn.preprocessing import USUAL_SIZE
from adapt.nn.weight_files import WeightFile, check_growth

IMAGENET_CLASSES = 1000, 11821, 21841, 21843
BYTES_OF_A_LAYER = 10_000  # beside its numbers


def read_state_dict(file: WeightFile, backbone: str | None, given: Stated) -> ForeignModel:
    checkpoint, misfits = Checkpoint.of(file), []
    if not (name := Recorded(file.path, checkpoint.values).network(backbone, _is_known)):
        raise InputError(
            f"'{file.path}' does not say which network it is; give --backbone with its name in timm, such as "
            "resnet18.a1_in1k, or in torchvision, such as torchvision/resnet18"
        )
    bare = name.removeprefix("torchvision/").removeprefix("timm/")
    in_torchvision = not name.startswith("timm/") and is_of_torchvision(bare)
    libraries = ["timm"] * (not in_torchvision or (bare == name and timm.is_model(name)))
    libraries += ["torchvision"] * in_torchvision
    if any("val_crop_size" in place for place in checkpoint.values):  # as torchvision's own script saves
        libraries.reverse()
    for library in libraries:  # where both have the name, the tensors decide
        (recorded := Recorded(file.path, checkpoint.values)).network(backbone, _is_known)
        try:
            return _as_of(library, bare, name, checkpoint, recorded, given)
        except Misfit as misfit:
            misfits.append(misfit)
    raise misfits[0]


def _is_known(name: str) -> bool:
    return is_of_torchvision(name) or (":" not in name and timm.is_model(name))


def _as_of(
    library: Any, bare: str, name: str, checkpoint: Checkpoint, recorded: Recorded, given: Stated
) -> ForeignModel:
    card, own_options = timm_card(bare) if library == "timm" else {}, recorded.options()
    if library == "torchvision" and own_options.get("global_pool") == "avg":
        del own_options["global_pool"]
    stated = given.over(recorded.stated(given, card))
    size = stated.image_size or USUAL_SIZE
    options: dict[str, Any] = {"img_size": size} if card.get("fixed_input_size") else {}
    options |= {"image_size": size} if library == "torchvision" and bare.startswith("vit_") else {}
    backbone = Backbone(
        library=library, name=bare.split(".")[0], image_size=size, options=options | own_options
    )

    module = _build(backbone, checkpoint, own_options)
    prefix, scope, remarks = _choose(find_copies(checkpoint, module, name), checkpoint, stated.weights_key)
    if (stem := stem_of(module)) and checkpoint.tensors[f"{prefix}{stem[0]}.weight"].shape[1:2] == (1,):
        backbone = backbone.model_copy(update={"channels": 1})
        module = _build(backbone, checkpoint, own_options)
    taken = load_weights(module, checkpoint, prefix, name)
    rest = _without_aliases({key: checkpoint.tensors[key] for key in scope - taken}, taken, checkpoint)
    weight, bias, ignored = _head(rest, prefix, checkpoint, name)
    ignored += [key for key in checkpoint.tensors if key not in scope]
    remarks += [f"Options   {json.dumps(own_options)}"] * bool(own_options) + _named(ignored, prefix)
    remarks += recorded.remarks(stated.weights_key is not None)
    pixels = stated.pixels(checkpoint.path, backbone.channels)
    backbone = taking(pixels, backbone, module)
    return ForeignModel(
        name,
        backbone,
        module,
        weight,
        bias,
        stated.classes,
        pixels,
        remarks,
        stated.thresholds_for(len(weight)),
    )


@torch.no_grad()
def taking(pixels: Pixels, backbone: Backbone, module: nn.Module) -> Backbone:
    """A run gives red first, so a network that takes blue first has its first kernels turned round."""
    order = -1 if pixels.bgr else 1
    if pixels.bgr:
        images = torch.from_numpy(patterns(1, (*sides(pixels.size), 3))).permute(0, 3, 1, 2) / 255
        with explaining(
            f"'{backbone.name}' cannot be made to take red first", "check --bgr and --image-size"
        ):
            wanted = module.eval()(images.flip(1))
            if stem := stem_of(module):
                stem[1].weight.copy_(stem[1].weight.flip(1))
            if (module(images) - wanted).abs().max() > 1e-3 * wanted.abs().max():
                raise ValueError("more than its first convolution reads the image")
    changes = {"mean": pixels.mean[::order], "std": pixels.std[::order], "resize": pixels.resize}
    return backbone.model_copy(update=changes | {"image_size": pixels.size, "channels": pixels.channels})


@contextmanager
def no_larger_than(model: object, size: int) -> Iterator[None]:
    """Around the building of a network whose depth and width a file of `size` bytes has stated."""
    built = 0

    def count(_: nn.Module, __: str, parameter: nn.Parameter) -> None:
        nonlocal built
        built += parameter.numel() * parameter.element_size() + BYTES_OF_A_LAYER
        check_growth(model, size, built)

    with register_module_parameter_registration_hook(count):
        yield


def _build(backbone: Backbone, checkpoint: Checkpoint, own_options: dict[str, Any]) -> nn.Module:
    problem = f"cannot build '{backbone.name}'" + f" with the recorded {own_options}" * bool(own_options)
    size = checkpoint.path.stat().st_size if own_options else 2**40
    with explaining(problem, "check --backbone and --image-size"), no_larger_than(checkpoint.path, size):
        return backbone.build()


def _choose(copies: list[str], checkpoint: Checkpoint, key: str | None) -> tuple[str, set[str], list[str]]:
    """One copy's prefix, the names of the tensors that may belong to its model, and a remark."""
    homes = {prefix: _home(prefix, copies) for prefix in copies}
    keys = {prefix: home.removesuffix(".") or "." for prefix, home in homes.items()}

    def within(start: str, prefix: str) -> list[str]:
        others = tuple(home for home in homes.values() if not prefix.startswith(home))
        return [name for name in checkpoint.tensors if name.startswith(start) and not name.startswith(others)]

    start = f"{key}.".lstrip(".") if key else ""
    chosen = [start] if key and start in copies else [prefix for prefix in copies if prefix.startswith(start)]
    if not chosen:
        raise InputError(
            f"'{checkpoint.path}' has no copy of the weights under '{key}'; give --weights-key with one of "
            f"{listed(list(keys.values()), 10)}"
        )
    first, *others = ([checkpoint.tensors[name] for name in within(homes[each], each)] for each in chosen)
    if not all(len(first) == len(own) and all(map(torch.equal, first, own)) for own in others):
        raise InputError(
            f"'{checkpoint.path}' holds {len(chosen)} different copies of the weights, under "
            f"{listed([keys[each] for each in chosen], 10)}; choose one with --weights-key, and see which is "
            "better with --check"
        )
    prefix, rivals = chosen[0], [keys[each] for each in copies if each != chosen[0]]
    remark = f"Weights   those under '{prefix}'" + f", and not the copy under {listed(rivals, 10)}" * bool(
        rivals
    )
    return prefix, set(within(start, prefix)), [remark] * bool(prefix or rivals)


def _home(prefix: str, copies: list[str]) -> str:
    """The shortest start of a copy's prefix that no other copy has. Its head lies under that too."""
    starts = (prefix[: end + 1] for end, letter in enumerate(prefix) if letter == ".")
    return next((each for each in starts if sum(own.startswith(each) for own in copies) == 1), prefix)


def _without_aliases(rest: dict[str, Tensor], taken: set[str], checkpoint: Checkpoint) -> dict[str, Tensor]:
    """A layer that a wrapper holds under two names is saved under both."""
    first: dict[tuple[int, torch.Size], str] = {}
    for key in [*taken, *(key for key in checkpoint.tensors if key in rest)]:
        first.setdefault((checkpoint.tensors[key].data_ptr(), checkpoint.tensors[key].shape), key)
    return {key: rest[key] for key in first.values() if key in rest}


def _head(
    rest: dict[str, Tensor], prefix: str, checkpoint: Checkpoint, name: str
) -> tuple[Tensor, Tensor, list[str]]:
    """The one linear layer among the tensors that the backbone has no place for, and those of training."""
    path, ignored = checkpoint.path, [key for key in rest if OF_TRAINING.search(_beside(key, prefix))]
    layers = [
        key.removesuffix("weight")
        for key, each in rest.items()
        if key.endswith("weight") and key not in ignored and each.ndim > 1
    ]
    if len(layers) == 2:  # a wrapper's head that reads the features passes by the one that was pretrained
        inner, outer = (
            rest[f"{each}weight"] for each in sorted(layers, key=lambda each: not each.startswith(prefix))
        )
        own = [each for each in layers if each.startswith(prefix)]
        if (
            len(own) == 1
            and len(inner) in IMAGENET_CLASSES
            and inner.shape[1] == outer.shape[1] != len(inner)
        ):
            ignored += [key for key in rest if key.startswith(own[0])]
            layers.remove(own[0])
    if not layers:
        raise InputError(
            f"'{path}' holds a backbone and no head; give it to `dwt-mec train` as --weights, with a source"
        )
    if len(layers) > 1:
        raise InputError(
            f"beside '{name}', '{path}' has the layers {listed([each.rstrip('.') for each in layers])}, and "
            "does not record how they are joined. Only a head of one linear layer can be read from it"
        )
    weight = rest[f"{layers[0]}weight"].flatten(1).float()
    bias = rest.get(f"{layers[0]}bias", torch.zeros(len(weight))).float()
    if bias.shape != weight.shape[:1]:
        raise InputError(
            f"'{layers[0]}bias' in '{path}' has the shape {list(bias.shape)}, and its layer {len(weight):,} "
            "outputs; give an earlier checkpoint"
        )
    check_sound({f"{layers[0]}weight": weight, f"{layers[0]}bias": bias}, path)
    left = [key for key in rest if key not in (*ignored, f"{layers[0]}weight", f"{layers[0]}bias")]
    # A loss keeps a weight for each class, under any name.
    ignored += [key for key in left if key.endswith(("weight", "weights")) and rest[key].shape == bias.shape]
    if strays := [key for key in left if key not in ignored]:
        raise InputError(
            f"'{name}' has no place for {listed(strays)} in '{path}', and without them the answers might not "
            "be the model's. If they lie outside its state dict, name that with --weights-key"
        )
    return weight, bias, ignored


def _beside(key: str, prefix: str) -> str:
    """A tensor's name, from where it parts with the network's."""
    pairs = zip_longest(key.split("."), prefix.split("."), fillvalue="")
    return ".".join(own for own, _ in dropwhile(lambda pair: pair[0] == pair[1], pairs)).rstrip(".")


def _named(ignored: list[str], prefix: str) -> list[str]:
    homes = dict.fromkeys(
        key.removesuffix(own := _beside(key, prefix)) + own.partition(".")[0] for key in ignored
    )
    return [f"Ignored   the tensors of {listed(list(homes), 12)}"] * bool(homes)
