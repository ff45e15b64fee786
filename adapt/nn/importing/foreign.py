"""What a user says of a model, and what is found in its files."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor, nn

from adapt.errors import InputError
from adapt.images import Resize, Size
from adapt.nn.backbones import Backbone

FLAGS = {"image_size": "--image-size", "mean": "--mean", "std": "--std"}


class ForeignModel(NamedTuple):
    backbone: Backbone
    module: nn.Module  # from normalised images to features [N, D]
    weight: Tensor  # of the head, [outputs, D]
    bias: Tensor
    classes: list[str] | None  # where the files name them


@dataclass(frozen=True)
class Stated:
    """The preprocessing that the user gives. It overrules the model's own."""

    image_size: Size | None
    mean: Sequence[float] | None
    std: Sequence[float] | None
    resize: str | None

    def __post_init__(self) -> None:
        for name, values, least in (("mean", self.mean, 0), ("std", self.std, 1e-6)):
            if values is not None and (len(values) not in (1, 3) or not all(least <= x <= 1 for x in values)):
                raise InputError(
                    f"--{name} cannot be {' '.join(map(str, values))}; give one number or three, for red, "
                    "green and blue on the scale from 0 to 1"
                )
        try:
            Resize.named(self.resize or str(Resize()))
        except ValueError:
            raise InputError(
                f"--resize cannot be '{self.resize}'; give stretch-bilinear for Resize((N, N)), or "
                "crop-bicubic-256 for Resize(256) with bicubic resampling before a CenterCrop"
            ) from None

    def require_all(self, model: str) -> None:
        if missing := [flag for name, flag in FLAGS.items() if getattr(self, name) is None]:
            raise InputError(
                f"'{model}' does not say how its pictures were prepared; give {', '.join(missing)}, as in "
                "--image-size 224 --mean 0.485 0.456 0.406 --std 0.229 0.224 0.225"
            )

    def over(self, own: Backbone) -> Backbone:
        """A size alone means that the whole picture is stretched to it."""
        rule = Resize.named(self.resize or own.resize)
        if self.image_size not in (None, own.image_size) and not self.resize:
            rule = Resize("stretch", rule.filter, library=rule.library)
        changes = {
            "image_size": self.image_size or own.image_size,
            "mean": list(self.mean or own.mean),
            "std": list(self.std or own.std),
            "resize": str(rule) if rule.library else f"{rule}-torchvision",
        }
        return own.model_copy(update=changes)
