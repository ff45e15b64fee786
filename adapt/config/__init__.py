"""The settings of a training run."""

import difflib
import os
import re
import tomllib
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, Literal, Self, cast

from pydantic import ValidationError, ValidationInfo, field_validator

from adapt.config.groups import (
    Adapters,
    Architecture,
    Augmentation,
    Embedding,
    Inputs,
    Objective,
    OnResume,
    Optimisation,
    PseudoLabelling,
    Runtime,
)
from adapt.config.recipes import METHODS, OF_THE_HEAD_TOO, RECIPES, usual_settings
from adapt.errors import InputError

Folder = str | os.PathLike[str]
# Lines that were copied from a page may have no-break spaces there.
_BEFORE_QUOTES = re.compile("""^[^'"\n]*""", re.MULTILINE)
OF_LABELS = "target_classes", "labels", "new_classes"
OF_OWN_PSEUDO_LABELS = (
    "pretrained_features",
    "distribution_alignment",
    "label_shift_tolerance",
    "weigh_by_domain_gap",
)
TO_SEVERAL_LABELS = "to several labels an image, where the classes do not compete for the images"
OF_ONE_LABEL = (
    *("target_classes", "balance_classes", "prior_weight", "choose_model", "read_class_names"),
    *("distribution_alignment", "label_shift_tolerance", "diversity_weight", "neighbour_weight"),
)


# Pydantic lists the last base's fields first.
class Settings(
    Runtime, PseudoLabelling, Objective, Optimisation, Augmentation, Adapters, Embedding, Architecture, Inputs
):
    """What `adapt.train` takes. A setting that is left out comes from the method, the recipe or the data."""

    def __init__(self, **values: Any) -> None:
        """Raises one `InputError` that names every mistake."""
        try:
            super().__init__(**values)
        except ValidationError as error:
            raise InputError("; ".join(map(_explain, error.errors()))) from None
        if self.steps and self.epochs:
            raise InputError("both steps and epochs are set; keep one of them")

    def for_the_head(self) -> "Settings":
        """Those of the frozen runs that come before and after a transformer's adapters."""
        shared = self.model_dump(
            include={*OF_THE_HEAD_TOO, *Embedding.model_fields, *settings_that_are("free")} - {"precision"}
        )
        return (
            self
            if self.freeze
            else Settings(**usual_settings("frozen", self.method, None) | shared, recipe="frozen")
        )

    def unused(self) -> Iterator[tuple[Iterable[str], str]]:
        """Of resolved settings: those that the others leave without effect, and why."""
        loss, of_the_loss = METHODS[self.method].loss, Objective.model_fields.keys() - {"label_smoothing"}
        of_pseudo_labels = [*PseudoLabelling.model_fields, "neighbour_weight", "teacher", *OF_LABELS]
        if self.multi_label:
            yield OF_ONE_LABEL, TO_SEVERAL_LABELS
        if self.augmentation == "features":
            yield ["restyle", "rotate"], "to features"
        if loss is None:
            yield sorted(of_the_loss), f"to the method '{self.method}', which has no target loss"
        if loss != "mec":
            yield (
                ["neighbour_weight", "teacher"],
                f"to the method '{self.method}', which has no consensus loss",
            )
        if not self.refresh_steps:
            yield of_pseudo_labels, "without pseudo-labels, which refresh_steps = 0 turns off"
        if self.weigh_explanations:
            yield ["distribution_alignment"], "while weigh_explanations is on, which estimates the prior"
        if not self.weighs_explanations:
            yield ["read_class_names"], "unless a frozen backbone is adapted with weigh_explanations"
        if not self.second_backbone:
            yield ["second_image_size"], "without a second_backbone"
        if not (self.neighbour_weight and self.target_weight):
            yield ["teacher"], "where neighbour_weight or target_weight is 0, as it acts through them"
        if not self.teacher:
            yield ["taught_share"], "without a teacher"
        elif self.taught_share == 1:
            yield OF_OWN_PSEUDO_LABELS, "with a teacher, whose predictions are the pseudo-labels"
        if not (self.labels or str(self.groups).isdecimal()):
            yield ["groups"], "as a column, until --labels gives a table that has it"
        if not self.ramp:
            yield ["longest_ramp", "ramp_power"], "where ramp is 0"

    def over(self, defaults: dict[str, Any]) -> Self:
        """These settings, with `defaults` for those that were left out."""
        given = self.model_dump(exclude_unset=True, exclude_none=True)
        return type(self)(**overlay(defaults, given))

    @field_validator("source", "target", "labels", "target_classes", "new_classes", mode="before")
    @classmethod
    def _one_or_many(cls, value: Any) -> Any:
        folders = value if isinstance(value, list | tuple) else [value]
        return [os.fspath(folder) if isinstance(folder, os.PathLike) else folder for folder in folders]

    @field_validator("backbone")
    @classmethod
    def _auto_is_the_default(cls, value: str | None) -> str | None:
        return None if value == "auto" else value

    @field_validator("groups", mode="before")
    @classmethod
    def _level_as_text(cls, value: Any) -> Any:
        return str(value) if type(value) is int else value

    @field_validator("*")
    @classmethod
    def _at_home(cls, value: Any) -> Any:
        """No shell has expanded the ~ of a path that comes from a file or from Python."""
        if isinstance(value, list):
            return [cls._at_home(each) for each in value]
        is_at_home = isinstance(value, str | Path) and str(value).startswith("~")
        return type(value)(os.path.expanduser(value)) if is_at_home else value

    @field_validator("recipe", "method")
    @classmethod
    def _known_name(cls, value: str | None, info: ValidationInfo) -> str | None:
        known = RECIPES if info.field_name == "recipe" else METHODS
        if value is not None and value not in known:
            raise ValueError(f"choose from {', '.join(known)}")
        return value


def settings_that_are(use: OnResume | Literal["flags"]) -> list[str]:
    uses = {name: cast(dict, field.json_schema_extra) for name, field in Settings.model_fields.items()}
    return [
        name for name, own in uses.items() if (own["flag"] if use == "flags" else own["on_resume"] == use)
    ]


def overlay(below: dict[str, Any], above: dict[str, Any]) -> dict[str, Any]:
    """`above` wins. Steps and epochs are two ways to say one thing, so either replaces both."""
    length = {"steps", "epochs"}
    replaced = length if length & above.keys() else set()
    return {name: value for name, value in below.items() if name not in replaced} | above


def read_settings_file(path: Folder) -> dict[str, Any]:
    """The values in a TOML file, as any editor saves it. Names may be spelt as flags are, with hyphens."""
    from adapt.images.datasets.readers import decode_text  # --help need not wait for the image libraries

    try:
        if not (decoded := decode_text(Path(path).read_bytes())):
            raise InputError(f"the settings file '{path}' is not text; save it as UTF-8")
        values = tomllib.loads(_BEFORE_QUOTES.sub(lambda start: start[0].replace("\xa0", " "), decoded[0]))
    except OSError as error:
        raise InputError(
            f"cannot read the settings file '{path}' ({error.strerror}); check the path"
        ) from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"the settings file '{path}' is not TOML ({error}); write lines such as steps = 800, "
            "and put paths in single quotes"
        ) from None
    return {name.replace("-", "_"): value for name, value in values.items()}


def name_domains(entries: Sequence[str]) -> dict[str, str]:
    """Name -> folder, from entries NAME=DIR or DIR. A bare DIR is named by what tells it apart."""
    named: list[tuple[str | None, str]] = []
    for entry in entries:
        name, equals, folder = entry.partition("=")
        has_name = name and equals and os.sep not in name and not os.path.exists(entry)
        named.append((name, os.path.expanduser(folder)) if has_name else (None, os.path.expanduser(entry)))
    parts = [Path(os.path.abspath(folder)).parts for _, folder in named]
    for depth in range(1, max(map(len, parts)) + 1):
        # The last names may be alike, as in photo/train and art/train. Then their parents name them.
        names = [name or path[-min(depth, len(path))] for (name, _), path in zip(named, parts, strict=True)]
        names = [unicodedata.normalize("NFC", os.fsencode(name).decode(errors="replace")) for name in names]
        if len(set(names)) == len(names):
            return {name: folder for name, (_, folder) in zip(names, named, strict=True)}
    raise InputError(f"the folders {', '.join(entries)} need different names; give each once, as NAME=DIR")


def _explain(problem: Any) -> str:
    name = str(problem["loc"][0])
    if problem["type"] == "missing":
        return f"'{name}' is not set: give --{name}"
    if problem["type"] == "extra_forbidden":
        close = difflib.get_close_matches(name.lower(), Settings.model_fields, n=1)
        remedy = f"did you mean '{close[0]}'?" if close else f"choose from {', '.join(Settings.model_fields)}"
        return f"unknown setting '{name}': {remedy}"
    return f"{name} cannot be {problem['input']!r}: {problem['msg'].removeprefix('Value error, ')}"
