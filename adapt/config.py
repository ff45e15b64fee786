"""The settings of a training run."""

import codecs
import difflib
import os
import tomllib
import unicodedata
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError, ValidationInfo, field_validator

from adapt.errors import InputError
from adapt.recipes import METHODS, RECIPES

Folder = str | os.PathLike[str]
Share = Annotated[float, Field(ge=0, le=1)]


class Settings(BaseModel):
    """What `adapt.train` takes. A setting that is left out comes from the method, the recipe or the data."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    source: list[str] = Field(min_length=1, description="labelled images, one folder per class")
    target: list[str] = Field(min_length=1, description="unlabelled images from where the model must work")
    out: Path = Field(description="the run folder to write")
    eval: Path | None = Field(None, description="labelled target images, only ever reported on")

    recipe: str | None = Field(None, description=f"one of {', '.join(RECIPES)}")
    method: str = Field("dwt-mec", description=f"one of {', '.join(METHODS)}")
    backbone: str | None = Field(
        None, description="digits, svhn, cifar-stl, a timm model, or a transformers model or its folder"
    )
    weights: Path | None = Field(None, description="the backbone's weights, in place of a download")
    freeze: bool = Field(False, description="train only a head, on features computed once")
    image_size: int | None = Field(None, ge=8, le=2048, description="the side that images are resized to")
    mirror: bool = Field(False, description="also train on mirror images: for photos, not digits or text")
    steps: int | None = Field(None, ge=1, description="the length of training")
    epochs: int | None = Field(None, ge=1, description="the same, in passes over the smallest folder")
    batch_size: int = Field(64, ge=2, description="images per domain and process, the paper's m")
    group_size: int = Field(4, ge=1, description="channels whitened together, the paper's g")
    seed: int = Field(0, ge=0, description="the seed of all random choices")
    device: Literal["auto", "cpu", "cuda"] = Field("auto", description="auto, cpu or cuda")

    whitened_layers: int | None = Field(None, ge=0)
    anchor: bool = False
    fixed_share: Share = 0.0
    bottleneck: int = Field(0, ge=0)
    normalise_logits: bool = False
    optimizer: Literal["adam", "adamw", "sgd"] = "adam"
    learning_rate: float = Field(1e-3, gt=0)
    head_learning_rate: float = Field(1e-3, gt=0)
    weight_decay: float = Field(5e-4, ge=0)
    decay_at: list[Share] = []
    perturbation: Literal["none", "paper", "crops", "strokes", "photos", "features"] = "paper"
    label_smoothing: Share = 0.0
    target_weight: float = Field(0.1, ge=0)
    ramp: Share = 0.0
    longest_ramp: int = Field(0, ge=0)
    ramp_power: float = Field(1.0, gt=0)
    diversity_weight: float = Field(0.0, ge=0)
    balance_classes: bool = False
    survey_steps: int = Field(0, ge=0)
    first_impressions: bool = False
    even_pull: Share = 0.0
    skew_tolerance: Share = 0.0
    neighbour_weight: float = Field(0.0, ge=0)
    ease_off: bool = False
    held_out: int = Field(0, ge=0)

    precision: Literal["auto", "fp32", "bf16"] = "auto"
    cache_megabytes: int = Field(2048, ge=0)
    checkpoint_seconds: float = Field(120, ge=0)
    keep_candidates: bool = False

    def __init__(self, **values: Any) -> None:
        """Raises one `InputError` that names every mistake."""
        try:
            super().__init__(**values)
        except ValidationError as error:
            raise InputError("; ".join(map(_explain, error.errors()))) from None
        if self.steps and self.epochs:
            raise InputError("both steps and epochs are set; keep one of them")

    def over(self, defaults: dict[str, Any]) -> Self:
        """These settings, with `defaults` for those that were left out."""
        given = self.model_dump(exclude_unset=True, exclude_none=True)
        return type(self)(**overlay(defaults, given))

    @field_validator("source", "target", mode="before")
    @classmethod
    def _one_or_many(cls, value: Any) -> Any:
        folders = value if isinstance(value, list | tuple) else [value]
        return [os.fspath(folder) if isinstance(folder, os.PathLike) else folder for folder in folders]

    @field_validator("recipe", "method")
    @classmethod
    def _known_name(cls, value: str | None, info: ValidationInfo) -> str | None:
        known = RECIPES if info.field_name == "recipe" else METHODS
        if value is not None and value not in known:
            raise ValueError(f"choose from {', '.join(known)}")
        return value


def overlay(below: dict[str, Any], above: dict[str, Any]) -> dict[str, Any]:
    """`above` wins. Steps and epochs are two ways to say one thing, so either replaces both."""
    length = {"steps", "epochs"}
    replaced = length if length & above.keys() else set()
    return {name: value for name, value in below.items() if name not in replaced} | above


def read_settings_file(path: Folder) -> dict[str, Any]:
    """The values in a TOML file, as any editor saves it. Names may be spelt as flags are, with hyphens."""
    try:
        content = Path(path).read_bytes()
        wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        values = tomllib.loads("\n".join(content.decode("utf-16" if wide else "utf-8-sig").splitlines()))
    except OSError as error:
        raise InputError(
            f"cannot read the settings file '{path}' ({error.strerror}); check the path"
        ) from None
    except UnicodeDecodeError:
        raise InputError(f"the settings file '{path}' is not Unicode text; save it as UTF-8") from None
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
