"""Every setting, in small groups. A part of the pipeline takes the group that it needs, and no more."""

import re
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

from adapt.config.recipes import METHODS, RECIPES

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


def flag(default: Any, description: str, on_resume: OnResume = "checked", **bounds: Any) -> Any:
    """A setting that is also a flag of the command."""
    use: dict[str, Any] = {"flag": True, "on_resume": on_resume}
    return Field(default, description=description, json_schema_extra=use, **bounds)


def in_file(default: Any, description: str, on_resume: OnResume = "restored", **bounds: Any) -> Any:
    """A setting for a --config file or for Python."""
    use: dict[str, Any] = {"flag": False, "on_resume": on_resume}
    return Field(default, description=description, json_schema_extra=use, **bounds)


class Group(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class Inputs(Group):
    """Which images and labels a run reads. Folders may move, since they are compared by their content."""

    source: list[str] = flag(
        ..., "labelled images: a folder per class, or a table of labels", "free", min_length=1
    )
    target: list[str] = flag(..., "unlabelled images from where the model must work", "free", min_length=1)
    out: Path = flag(..., "the run folder to write", "free")
    eval: Path | None = flag(
        None, "labelled target images that measure the model, and never train it", "free"
    )
    labels: list[str] = flag(
        [], "labels of target images: a table, a folder per class, or a run with filled-in sheets", "free"
    )
    label_column: str | None = flag(None, "the column of a table that holds the labels", "free")
    groups: str | None = flag(
        None, "a column of --labels, or a folder level, that names each target image's patient, part or video"
    )
    target_classes: list[str] = flag([], "the classes that the target holds, if you know them")
    new_classes: list[str] = flag([], "classes that the source lacks, to learn from --labels alone")
    most_images: int | None = flag(
        None, "the size of the sample that is taken of a larger folder; 0 takes all", "restored", ge=0
    )
    held_out: int = in_file(0, "the most images held out of each domain", ge=0)
    choose_model: bool = in_file(True, "choose among five models by held-out images, or else keep the last")
    seed: int = flag(0, "the seed of all random choices", ge=0)


class Architecture(Group):
    """Which network a run builds, and by which method and recipe."""

    recipe: str | None = flag(None, f"one of {', '.join(RECIPES)}")
    method: str = flag("dwt-mec", f"one of {', '.join(METHODS)}")
    multi_label: bool = flag(False, "an image may have several labels, or none; on where the source shows it")
    backbone: str | None = flag(
        None, "digits, svhn, cifar-stl, a timm model, or a transformers model or its folder", "restored"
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
    group_size: int = flag(4, "channels whitened together, the paper's g", "restored", ge=1)
    whitened_layers: int | None = in_file(None, "how many of the first BatchNorms whiten", ge=0)
    anchor: bool = in_file(False, "start a pretrained CNN from its own features of the target")
    bottleneck: int = in_file(0, "the width of a hidden layer before the classifier", ge=0)
    normalise_logits: bool = in_file(False, "put a BatchNorm per domain after the classifier")


class Embedding(Group):
    """Frozen features, and the auxiliary models that vote on the pseudo-labels."""

    fast_features: bool = flag(
        False,
        "compute frozen features in int8 on a CPU, or in fp16 on a GPU; on for the default backbone",
        "restored",
    )
    read_class_names: bool = in_file(False, "let SigLIP's text tower vote, from the names of the classes")
    second_backbone: str | None = in_file(None, "a frozen backbone for a second opinion; empty for none")
    second_image_size: int | None = in_file(None, "the side of its images", ge=8, le=2048)


class Adapters(Group):
    """The low-rank adapters through which a transformer learns."""

    adapter_rank: int = in_file(8, "the rank of a transformer's adapters", ge=1)
    kept_patches: float = in_file(1.0, "the share of each image's patches that adapters train on", gt=0, le=1)
    probed_augmentations: list[Literal["mirror", "recolour", "rotate"]] = in_file(
        [], "those to use only where a probe on the source finds them harmless"
    )


class Augmentation(Group):
    """How the views of an image are made."""

    augmentation: Literal["none", "paper", "crops", "strokes", "photos", "specimens", "features"] = in_file(
        "paper", "how the two views of an image are made"
    )
    mirror: bool = flag(False, "also train on mirror images: for photos, not digits or text")
    recolour: bool = in_file(True, "let the views change colours; turn it off where colour is the class")
    rotate: bool = in_file(False, "also train on quarter turns: for images with no up and down")
    restyle: bool = in_file(False, "give source images the colours and grain of target images")


class Optimisation(Group):
    """The length of training, its batches and its rates."""

    steps: int | None = flag(None, "the length of training", "restored", ge=1)
    epochs: int | None = flag(None, "the same, in passes over the smallest folder", ge=1)
    minutes: float | None = flag(
        None,
        "the time for the whole run, which picks the backbone, whether it trains, and the steps",
        "restored",
        gt=0,
        le=100_000,
    )
    batch_size: int = flag(64, "images per domain and process, the paper's m", "restored", ge=2)
    target_batch_size: int | None = in_file(None, "images per target and process, if not batch_size", ge=2)
    balance_classes: bool = in_file(False, "draw the source's classes equally often")
    fixed_share: Share = in_file(0.0, "how much of the network stays fixed: 0.25 is its first quarter")
    optimizer: Literal["adam", "adamw", "sgd"] = in_file("adam", "adam, adamw or sgd")
    learning_rate: float = in_file(1e-3, "the backbone's peak rate", gt=0)
    head_learning_rate: float = in_file(1e-3, "the peak rate of the layers after the backbone", gt=0)
    weight_decay: float = in_file(5e-4, "the optimizer's weight decay", ge=0)
    gradient_clip: float = in_file(0.0, "the longest that a step's gradient may be; 0 for no limit", ge=0)
    decay_at: list[Share] = in_file([], "shares of the run at which the rates drop; none for one cycle")


class Objective(Group):
    """The weights of the losses."""

    label_smoothing: Share = in_file(0.0, "of the source's labels")
    teacher_decay: float = in_file(
        0.0, "of a mean teacher's average; above 0, dwt-mec has one too", ge=0, lt=1
    )
    target_weight: float = in_file(0.1, "the weight of the target loss, the paper's λ", ge=0)
    ramp: Share = in_file(0.0, "the share of the run over which that weight rises")
    longest_ramp: int = in_file(0, "the most steps that the rise may take; 0 for no limit", ge=0)
    ramp_power: float = in_file(1.0, "1 for a straight rise, 2 for a slow start", gt=0)
    diversity_weight: float = in_file(0.0, "of the term that holds predictions to the class prior", ge=0)
    neighbour_weight: float = in_file(0.0, "of the pseudo-labels in the consensus loss's choice", ge=0)


class PseudoLabelling(Group):
    """How the target's pseudo-labels are found, and what follows from them."""

    refresh_steps: int = in_file(0, "the steps between refreshes of the pseudo-labels; 0 for none", ge=0)
    pretrained_features: bool = in_file(False, "pseudo-label by a CNN's frozen pretrained features too")
    distribution_alignment: Share = in_file(0.0, "how far pseudo-labels are pulled toward an even prior")
    label_shift_tolerance: Share = in_file(0.0, "the unevenness up to which a prior is taken as even")
    labelled_share: Share = in_file(
        0.25, "the labelled target images' weight in a batch, beside the target's"
    )
    taught_share: float = in_file(1.0, "the share of the run that a teacher pseudo-labels", gt=0, le=1)
    weigh_by_domain_gap: bool = in_file(False, "turn the target loss down where the domains mingle")
    weigh_explanations: bool = in_file(
        False, "adapt frozen features only where label shift is no explanation"
    )
    prior_weight: float = in_file(0.0, "of the target's log prior in the classifier's bias", ge=0)

    @property
    def weighs_explanations(self) -> bool:
        return self.weigh_explanations and self.refresh_steps > 0


class Runtime(Group):
    """Where a run computes, and what it keeps on the way. None of these changes what it learns from."""

    device: Literal["auto", "cpu", "cuda", "mps"] = flag("auto", "auto, cpu, cuda or mps", "free")
    precision: Literal["auto", "fp32", "bf16"] = in_file("auto", "auto, fp32 or bf16", "free")
    tensorboard: Path | None = flag(None, "a folder in which TensorBoard finds the run's metrics", "free")
    mlflow: str | None = flag(None, "an MLflow experiment that gets the run's metrics", "free", min_length=1)
    score_unadapted: bool = in_file(True, "where labels can score it, train an unadapted model too", "free")
    cache_megabytes: int = in_file(2048, "the memory for decoded images and features", "free", ge=0)
    checkpoint_seconds: float = in_file(120, "the time between checkpoints", "free", ge=0)
    kept_images: int = in_file(
        2000, "how many source images the run keeps for `update`; 0 keeps no image", "free", ge=0
    )
    keep_candidates: bool = in_file(False, "keep the models that the final one was chosen from", "free")
