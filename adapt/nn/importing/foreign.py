"""What a user says of a model, and what is found in its files. Nothing here imports torch."""

import argparse
import unicodedata
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, Any, NamedTuple, Self, TypedDict, Unpack

from adapt.config import groups
from adapt.errors import InputError, listed
from adapt.images import Resize, Size

if TYPE_CHECKING:
    from torch import Tensor, nn

    from adapt.nn.backbones import Backbone


class Flags(TypedDict, total=False):
    """What `import` is told of a model. `evaluate` and `compare` take the same for a foreign ONNX file."""

    classes: Sequence[str] | None
    image_size: int | str | tuple[int, int] | None
    mean: Sequence[float] | None
    std: Sequence[float] | None
    resize: str | None
    bgr: bool
    weights_key: str | None
    multi_label: bool


def add_flags(parser: argparse.ArgumentParser, title: str) -> None:
    add = parser.add_argument_group(title).add_argument
    add("--classes", nargs="+", metavar="NAME", help="in the order of the model's outputs")
    add("--image-size", metavar="N", help="the input's side in pixels, or HEIGHTxWIDTH")
    for name in ("mean", "std"):
        add(f"--{name}", nargs="+", type=float, metavar="X", help="of the model's channels in turn, 0 to 1")
    add("--resize", metavar="RULE", help="such as stretch-bilinear, or crop-bicubic-256")
    add("--bgr", action="store_true", help="the model takes blue first, as OpenCV reads a picture")
    add("--weights-key", metavar="NAME", help="which copy of the weights, or which output of an ONNX file")
    add(
        "--multi-label", action="store_true", help="each output has a sigmoid, so an image has several labels"
    )


def as_words(flags: Mapping[str, Any]) -> list[str]:
    """Those of `add_flags` that were given, for a command that is to be run again."""
    words = []
    for name in filter(flags.get, Flags.__annotations__):
        values = flags[name] if isinstance(flags[name], list) else [flags[name]]
        words += [f"--{name.replace('_', '-')}", *(str(each) for each in values if each is not True)]
    return words


@dataclass(frozen=True)
class Stated:
    """What is known of a model, from the user or from its files. None is for what is not."""

    classes: Sequence[str] | None = None
    image_size: Size | None = None
    mean: Sequence[float] | None = None  # in the order of the model's channels, on the scale from 0 to 1
    std: Sequence[float] | None = None
    resize: str | None = None
    bgr: bool = False
    weights_key: str | None = None
    multi_label: bool = False
    thresholds: Sequence[float] | None = None  # which only a file of ours records

    @classmethod
    def by_user(cls, **flags: Unpack[Flags]) -> Self:
        given = cls(**flags)  # type: ignore[arg-type]
        for name, values, least in (("mean", given.mean, 0), ("std", given.std, 1e-6)):
            if values is not None and (len(values) not in (1, 3) or not all(least <= x <= 1 for x in values)):
                raise InputError(
                    f"--{name} cannot be {' '.join(map(str, values))}; give one number or three, on the "
                    "scale from 0 to 1. For a model that takes 0 to 255, give --mean 0 --std 0.00392157"
                )
        try:
            rule = Resize.named(given.resize or str(Resize()))
        except ValueError:
            raise InputError(
                f"--resize cannot be '{given.resize}'; give stretch-bilinear for Resize((N, N)), or "
                "crop-bicubic-256 for Resize(256) with bicubic resampling before a CenterCrop"
            ) from None
        try:
            size = None if given.image_size is None else groups.image_size(given.image_size)
        except ValueError as error:
            raise InputError(f"--image-size cannot be {given.image_size!r}: {error}") from None
        exact = replace(rule, library=rule.library or "torchvision")
        return replace(given, image_size=size, resize=given.resize and str(exact))

    def over(self, own: "Stated") -> "Stated":
        """These overrule the model's own. Another size alone means that the picture is stretched to it."""
        rule = Resize.named(own.resize or "stretch-bilinear-torchvision")
        if own.image_size and self.image_size not in (None, own.image_size):
            rule = Resize("stretch", rule.filter, library=rule.library)
        given = {each.name: value for each in fields(self) if (value := getattr(self, each.name))}
        return replace(replace(own, resize=str(rule)), **given)

    def thresholds_for(self, outputs: int) -> list[float] | None:
        """None for one label an image. A single sigmoid chooses between two classes."""
        if not self.multi_label or outputs == 1:
            return None
        for name in (name for name in self.classes or () if ";" in name):
            raise InputError(
                f"the class '{name}' has a ; which parts labels; give other names with --classes"
            )
        return list(self.thresholds or [0.5] * outputs)

    def pixels(self, model: object, channels: int) -> "Pixels":
        if not (self.image_size and self.mean and self.std):
            missing = [name for name in ("image_size", "mean", "std") if not getattr(self, name)]
            raise InputError(
                f"'{model}' does not say how its pictures were prepared; give "
                f"--{', --'.join(missing).replace('_', '-')}, as in --image-size 224 --mean 0.485 0.456 "
                "0.406 --std 0.229 0.224 0.225. For pixels from 0 to 1, give --mean 0 --std 1"
            )
        if channels == 1 and (self.bgr or len(set(self.mean)) > 1 or len(set(self.std)) > 1):
            raise InputError(
                f"'{model}' takes grey pictures; give one number as --mean and one as --std, and no --bgr"
            )
        mean, std = (list(each[:channels]) for each in (self.mean, self.std))
        return Pixels(self.image_size, channels, str(self.resize), mean, std, self.bgr)


class Pixels(NamedTuple):
    """How a model's pictures are prepared, with nothing left open."""

    size: Size
    channels: int
    resize: str
    mean: list[float]
    std: list[float]
    bgr: bool

    def in_words(self) -> Iterator[str]:
        rule, order = Resize.named(self.resize), "blue, green, red" if self.bgr else "red, green, blue"
        mean, std = (" ".join(f"{value:g}" for value in each) for each in (self.mean, self.std))
        yield f"Pictures  {rule.in_words(self.size)}, with {rule.filter} resampling"
        yield f"          {order if self.channels > 1 else 'grey'}: mean {mean}, deviation {std}"


class ForeignModel(NamedTuple):
    name: str  # of its network, as a user would give it
    backbone: "Backbone"
    module: "nn.Module"  # from normalised images to features [N, D]
    weight: "Tensor"  # of the head, [outputs, D]
    bias: "Tensor"
    classes: Sequence[str] | None
    pixels: Pixels
    remarks: list[str]  # lines on what was taken from the file, and what was not
    thresholds: list[float] | None = None  # with several labels an image


def checked_classes(names: Sequence[str] | None, outputs: int) -> list[str]:
    classes = [unicodedata.normalize("NFC", name.strip()) for name in names or []]
    if len(classes) != max(2, outputs):
        raise InputError(
            f"the model has {max(2, outputs):,} classes, and {len(classes):,} are named; give --classes "
            "with a name for each, in the order of the model's outputs. For torchvision's ImageFolder, that "
            "is the sorted order of the folders"
        )
    counts = Counter(name.casefold() for name in classes)
    if repeated := [name for name in classes if not name or counts[name.casefold()] > 1]:
        raise InputError(f"the classes {listed(repeated)} are empty or alike; give each a name of its own")
    return classes


def numbered_apart(names: Sequence[str]) -> list[str]:
    """ImageNet has two cranes, and the second becomes "crane (2)"."""
    seen, classes = Counter[str](), []
    for name in names:
        seen[name.casefold()] += 1
        classes.append(name if seen[name.casefold()] == 1 else f"{name} ({seen[name.casefold()]})")
    return classes
