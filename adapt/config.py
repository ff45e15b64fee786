"""The settings of a training run."""

import codecs
import difflib
import os
import re
import tomllib
import unicodedata
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, Literal, Self, cast

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    ValidationInfo,
    field_validator,
)

from adapt.errors import InputError
from adapt.recipes import METHODS, OF_THE_HEAD_TOO, RECIPES, usual_settings

Folder = str | os.PathLike[str]
Share = Annotated[float, Field(ge=0, le=1)]
LEAST_SIDE, MOST_SIDE = 8, 2048


def image_size(value: object) -> int | tuple[int, int]:
    """From 224, "96x384" or (96, 384). A square is always one number."""
    parts = value if isinstance(value, list | tuple) else str(value).lower().split("x")
    sides = [int(float(each)) for each in parts if re.fullmatch(r"\s*[0-9]{1,4}(\.0)?\s*", str(each))]
    if (
        len(sides) != len(parts)
        or len(sides) not in (1, 2)
        or not LEAST_SIDE <= min(sides) <= max(sides) <= MOST_SIDE
    ):
        raise ValueError(f"give one side or HEIGHTxWIDTH, from {LEAST_SIDE} to {MOST_SIDE} pixels")
    return sides[0] if sides[0] == sides[-1] else (sides[0], sides[1])


ImageSize = Annotated[int | tuple[int, int], BeforeValidator(image_size)]

# What --resume does with a setting: it must be as before, comes from the run if left out, or may change.
OnResume = Literal["checked", "restored", "free"]

RELEASED_NAMES = {
    "perturbation": "augmentation",
    "survey_steps": "refresh_steps",
    "first_impressions": "pretrained_features",
    "even_pull": "distribution_alignment",
    "skew_tolerance": "label_shift_tolerance",
    "ease_off": "weigh_by_domain_gap",
}


def flag(default: Any, description: str, on_resume: OnResume = "checked", **bounds: Any) -> Any:
    """A setting that is also a flag of the command."""
    use: dict[str, Any] = {"flag": True, "on_resume": on_resume}
    return Field(default, description=description, json_schema_extra=use, **bounds)


def in_file(default: Any, description: str, on_resume: OnResume = "restored", **bounds: Any) -> Any:
    """A setting for a --config file or for Python."""
    use: dict[str, Any] = {"flag": False, "on_resume": on_resume}
    return Field(default, description=description, json_schema_extra=use, **bounds)


class Settings(BaseModel):
    """What `adapt.train` takes. A setting that is left out comes from the method, the recipe or the data."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    # Folders may move, since they are compared by their content.
    source: list[str] = flag(
        ..., "labelled images: a folder per class, or a table of labels", "free", min_length=1
    )
    target: list[str] = flag(..., "unlabelled images from where the model must work", "free", min_length=1)
    out: Path = flag(..., "the run folder to write", "free")
    eval: Path | None = flag(None, "labelled target images, only ever reported on", "free")
    labels: list[str] = flag(
        [], "labels of target images: a table, a folder per class, or a run with filled-in sheets", "free"
    )
    label_column: str | None = flag(None, "the column of a table that holds the labels", "free")
    groups: str | None = flag(
        None, "a column of --labels, or a folder level, that names each target image's patient, part or video"
    )
    target_classes: list[str] = flag([], "the classes that the target holds, if you know them")
    new_classes: list[str] = flag([], "classes that the source lacks, to learn from --labels alone")

    recipe: str | None = flag(None, f"one of {', '.join(RECIPES)}")
    method: str = flag("dwt-mec", f"one of {', '.join(METHODS)}")
    backbone: str | None = flag(
        None, "auto, digits, svhn, cifar-stl, a timm model, or a transformers model or its folder", "restored"
    )
    weights: Path | None = flag(None, "the backbone's weights, in place of a download", "free")
    teacher: Path | None = flag(None, "a finished run whose predictions guide a trained network", "free")
    freeze: bool = flag(
        False, "train only a head, on features computed once; --no-freeze trains the network too"
    )
    image_size: ImageSize | None = flag(None, "the input's side in pixels, or HEIGHTxWIDTH", "restored")
    resize: Literal["stretch", "pad", "crop"] = flag(
        "stretch", "how a picture of another shape fits the input: stretch, pad or crop", "restored"
    )
    mirror: bool = flag(False, "also train on mirror images: for photos, not digits or text")
    most_images: int | None = flag(
        None, "the size of the sample that is taken of a larger folder; 0 takes all", "restored", ge=0
    )
    fast_features: bool = flag(
        False,
        "compute frozen features in int8 on a CPU, or in fp16 on a GPU; on for the default backbone",
        "restored",
    )
    steps: int | None = flag(None, "the length of training", "restored", ge=1)
    epochs: int | None = flag(None, "the same, in passes over the smallest folder", ge=1)
    batch_size: int = flag(64, "images per domain and process, the paper's m", ge=2)
    group_size: int = flag(4, "channels whitened together, the paper's g", "restored", ge=1)
    seed: int = flag(0, "the seed of all random choices", ge=0)
    device: Literal["auto", "cpu", "cuda", "mps"] = flag("auto", "auto, cpu, cuda or mps", "free")
    tensorboard: Path | None = flag(None, "a folder in which TensorBoard finds the run's metrics", "free")
    mlflow: str | None = flag(None, "an MLflow experiment that gets the run's metrics", "free", min_length=1)

    whitened_layers: int | None = in_file(None, "how many of the first BatchNorms whiten", ge=0)
    anchor: bool = in_file(False, "start a pretrained CNN from its own features of the target")
    fixed_share: Share = in_file(0.0, "how much of the network stays fixed: 0.25 is its first quarter")
    adapter_rank: int = in_file(8, "the rank of a transformer's adapters", ge=1)
    kept_patches: float = in_file(1.0, "the share of each image's patches that adapters train on", gt=0, le=1)
    bottleneck: int = in_file(0, "the width of a hidden layer before the classifier", ge=0)
    normalise_logits: bool = in_file(False, "put a BatchNorm per domain after the classifier")
    optimizer: Literal["adam", "adamw", "sgd"] = in_file("adam", "adam, adamw or sgd")
    learning_rate: float = in_file(1e-3, "the backbone's peak rate", gt=0)
    head_learning_rate: float = in_file(1e-3, "the peak rate of the layers after the backbone", gt=0)
    weight_decay: float = in_file(5e-4, "the optimizer's weight decay", ge=0)
    gradient_clip: float = in_file(0.0, "the longest that a step's gradient may be; 0 for no limit", ge=0)
    decay_at: list[Share] = in_file([], "shares of the run at which the rates drop; none for one cycle")
    augmentation: Literal["none", "paper", "crops", "strokes", "photos", "specimens", "features"] = in_file(
        "paper", "how the two views of an image are made"
    )
    recolour: bool = in_file(True, "let the views change colours; turn it off where colour is the class")
    restyle: bool = in_file(False, "give source images the colours and grain of target images")
    probed_augmentations: list[Literal["mirror", "recolour"]] = in_file(
        [], "those to use only where a probe on the source finds them harmless"
    )
    target_batch_size: int | None = in_file(None, "images per target and process, if not batch_size", ge=2)
    label_smoothing: Share = in_file(0.0, "of the source's labels")
    balance_classes: bool = in_file(False, "draw the source's classes equally often")
    held_out: int = in_file(0, "the most images held out of each domain", ge=0)
    choose_model: bool = in_file(True, "choose among five models by held-out images, or else keep the last")

    target_weight: float = in_file(0.1, "the weight of the target loss, the paper's λ", ge=0)
    ramp: Share = in_file(0.0, "the share of the run over which that weight rises")
    longest_ramp: int = in_file(0, "the most steps that the rise may take; 0 for no limit", ge=0)
    ramp_power: float = in_file(1.0, "1 for a straight rise, 2 for a slow start", gt=0)
    diversity_weight: float = in_file(0.0, "of the term that holds predictions to the class prior", ge=0)

    refresh_steps: int = in_file(0, "the steps between refreshes of the pseudo-labels; 0 for none", ge=0)
    pretrained_features: bool = in_file(False, "pseudo-label by a CNN's frozen pretrained features too")
    distribution_alignment: Share = in_file(0.0, "how far pseudo-labels are pulled toward an even prior")
    label_shift_tolerance: Share = in_file(0.0, "the unevenness up to which a prior is taken as even")
    neighbour_weight: float = in_file(0.0, "of the pseudo-labels in the consensus loss's choice", ge=0)
    labelled_share: Share = in_file(
        0.25, "the labelled target images' weight in a batch, beside the target's"
    )
    taught_share: float = in_file(1.0, "the share of the run that a teacher pseudo-labels", gt=0, le=1)
    weigh_by_domain_gap: bool = in_file(False, "turn the target loss down where the domains mingle")
    weigh_explanations: bool = in_file(
        False, "adapt frozen features only where label shift is no explanation"
    )
    read_class_names: bool = in_file(False, "let SigLIP's text tower vote, from the names of the classes")
    second_backbone: str | None = in_file(None, "a frozen backbone for a second opinion; empty for none")
    second_image_size: int | None = in_file(None, "the side of its images", ge=8, le=2048)
    prior_weight: float = in_file(0.0, "of the target's log prior in the classifier's bias", ge=0)

    score_unadapted: bool = in_file(True, "where labels can score it, train an unadapted model too", "free")
    precision: Literal["auto", "fp32", "bf16"] = in_file("auto", "auto, fp32 or bf16", "free")
    cache_megabytes: int = in_file(2048, "the memory for decoded images and features", "free", ge=0)
    checkpoint_seconds: float = in_file(120, "the time between checkpoints", "free", ge=0)
    keep_candidates: bool = in_file(False, "keep the models that the final one was chosen from", "free")

    def __init__(self, **values: Any) -> None:
        """Raises one `InputError` that names every mistake."""
        try:
            super().__init__(**with_current_names(values))
        except ValidationError as error:
            raise InputError("; ".join(map(_explain, error.errors()))) from None
        if self.steps and self.epochs:
            raise InputError("both steps and epochs are set; keep one of them")

    @property
    def weighs_explanations(self) -> bool:
        return self.weigh_explanations and self.refresh_steps > 0

    def for_the_head(self) -> "Settings":
        """Those of the frozen runs that come before and after a transformer's adapters."""
        shared = self.model_dump(include={*OF_THE_HEAD_TOO, *settings_that_are("free")} - {"precision"})
        return (
            self
            if self.freeze
            else Settings(**usual_settings("frozen", self.method, None) | shared, recipe="frozen")
        )

    def __getattr__(self, name: str) -> Any:
        if name in RELEASED_NAMES:
            return getattr(self, RELEASED_NAMES[name])
        return super().__getattr__(name)  # type: ignore[misc]

    def model_copy(self, *, update: Mapping[str, Any] | None = None, deep: bool = False) -> Self:
        return super().model_copy(update=with_current_names(update or {}), deep=deep)

    def over(self, defaults: dict[str, Any]) -> Self:
        """These settings, with `defaults` for those that were left out."""
        given = self.model_dump(exclude_unset=True, exclude_none=True)
        return type(self)(**overlay(with_current_names(defaults), given))

    @field_validator("source", "target", "labels", "target_classes", "new_classes", mode="before")
    @classmethod
    def _one_or_many(cls, value: Any) -> Any:
        folders = value if isinstance(value, list | tuple) else [value]
        return [os.fspath(folder) if isinstance(folder, os.PathLike) else folder for folder in folders]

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


def with_current_names(values: Mapping[str, Any]) -> dict[str, Any]:
    """A released name wins over today's, as in `Settings(**other.model_dump() | {"survey_steps": 0})`."""
    current = {name: value for name, value in values.items() if name not in RELEASED_NAMES}
    return current | {new: values[old] for old, new in RELEASED_NAMES.items() if old in values}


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
