"""Methods and recipes, as data. A setting comes from the user, else the method, else the recipe."""

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Method:
    """How a run uses the target images."""

    loss: str | None = None  # a name in the task's target_losses
    views: int = 0  # of each target image that the network sees in a step
    teacher: bool = False  # a moving average of the network sees one more view, and is the final model
    statistics_per_domain: bool = True  # while training
    fits_target_statistics: bool = True  # at the end
    settings: dict[str, Any] = field(default_factory=dict)


_ONE_LOSS = {"refresh_steps": 0, "pretrained_features": False, "diversity_weight": 0.0}
_BASELINE = _ONE_LOSS | {"group_size": 1, "anchor": False}
_CONSISTENCY = _ONE_LOSS | {"target_weight": 3.0}  # the weight in French et al., ICLR 2018

METHODS = {
    "dwt-mec": Method("mec", views=2),
    "dwt-mec-mt": Method("mec", views=1, teacher=True),
    "dwt": Method("entropy", views=1, settings=_ONE_LOSS | {"augmentation": "none"}),
    "consistency": Method("consistency", views=1, teacher=True, settings=_CONSISTENCY),
    "consistency-threshold": Method("consistency-threshold", views=1, teacher=True, settings=_CONSISTENCY),
    "source-only": Method(statistics_per_domain=False, fits_target_statistics=False, settings=_BASELINE),
    "adabn": Method(statistics_per_domain=False, settings=_BASELINE),
    "mcc": Method(
        "mcc", views=1, statistics_per_domain=False, settings=_BASELINE | {"target_weight": 1.0, "ramp": 0.0}
    ),
}

DEFAULT_BACKBONE = "google/siglip-base-patch16-224"
QUICK_BACKBONE, QUICK_IMAGE_SIZE = "facebook/dinov2-small", 126
TINY_IMAGE_SIDE = 40  # up to which a pretrained backbone has little to say
QUICK_SECOND = {"second_backbone": QUICK_BACKBONE, "second_image_size": QUICK_IMAGE_SIZE}
# backbone -> a second one that errs differently, at a small part of its cost
SECOND_BACKBONES = {DEFAULT_BACKBONE: QUICK_SECOND}

# What a recipe leaves out has its default in Settings, and those are the paper's for small networks.
_PAPER_SMALL = {"epochs": 120, "decay_at": [50 / 120, 90 / 120]}
_MODERN = {"optimizer": "adamw", "weight_decay": 0.01, "balance_classes": True, "prior_weight": 0.3}
_TRANSFORMER = _MODERN | {
    "backbone": DEFAULT_BACKBONE,
    "head_learning_rate": 2e-3,
    "label_smoothing": 0.1,
    "weigh_explanations": True,
    "read_class_names": True,
    "choose_model": False,
    "group_size": 1,
    "held_out": 500,
}

RECIPES: dict[str, dict[str, Any]] = {
    "small": _MODERN
    | {
        "backbone": "digits",
        "normalise_logits": True,
        "learning_rate": 5e-3,
        "head_learning_rate": 5e-3,
        "augmentation": "strokes",
        "target_weight": 1.0,
        "ramp": 1.0,
        "longest_ramp": 1600,
        "ramp_power": 2.0,  # under a large λ early on, a network from scratch keeps its first wrong guesses
        "refresh_steps": 100,
        "label_shift_tolerance": 0.1,
        "held_out": 500,
    },
    "cnn": _MODERN
    | {
        "backbone": "resnet18.a1_in1k",
        "batch_size": 20,
        "anchor": True,
        "fixed_share": 0.25,
        "learning_rate": 8e-4,
        "head_learning_rate": 5e-3,
        "augmentation": "photos",
        "label_smoothing": 0.1,
        "target_weight": 1.0,
        "ramp": 0.3,
        "ramp_power": 2.0,
        "diversity_weight": 1.0,
        "refresh_steps": 50,
        "pretrained_features": True,
        "distribution_alignment": 0.4,
        "label_shift_tolerance": 0.06,
        "neighbour_weight": 2.0,
        "weigh_by_domain_gap": True,
        "held_out": 128,
    },
    "frozen": _TRANSFORMER
    | {
        "freeze": True,
        "precision": "fp32",
        "batch_size": 128,
        "learning_rate": 2e-3,
        "augmentation": "features",
        "target_weight": 1.0,
        "ramp": 0.3,
        "refresh_steps": 300,
        "neighbour_weight": 3.0,
        "weigh_by_domain_gap": True,
    },
    "adapters": _TRANSFORMER
    | {
        "freeze": False,
        "batch_size": 12,
        "target_batch_size": 8,
        "labelled_share": 1.0,
        "kept_patches": 0.4,
        "gradient_clip": 1.0,
        "learning_rate": 1e-3,
        "augmentation": "specimens",
        "restyle": True,
        "probed_augmentations": ["mirror", "recolour", "rotate"],
        "teacher_decay": 0.95,
        "target_weight": 0.5,
        "ramp": 0.5,
        "diversity_weight": 1.0,
        "refresh_steps": 100,
        "neighbour_weight": 1.0,
        "held_out": 32,
    },
    "paper-digits": _PAPER_SMALL | {"backbone": "digits", "normalise_logits": True},
    "paper-svhn": _PAPER_SMALL | {"backbone": "svhn"},
    "paper-cifar-stl": _PAPER_SMALL | {"backbone": "cifar-stl"},
    "paper-office-home": {
        "backbone": "resnet50.a1_in1k",
        "image_size": 224,
        "whitened_layers": 11,  # the stem and the first stage
        "batch_size": 20,
        "optimizer": "sgd",
        "learning_rate": 1e-3,
        "head_learning_rate": 1e-2,
        "epochs": 60,
        "decay_at": [54 / 60],
    },
}

# Over a recipe, on a GPU with bfloat16, unless the user has given one of the two.
GPU_BATCHES = {"adapters": {"batch_size": 48, "target_batch_size": 32}}

# The other settings of a run with adapters are the adapters' own, and its heads have the frozen recipe's.
OF_THE_HEAD_TOO = (
    *("method", "backbone", "image_size", "resize", "mirror", "multi_label"),
    *("seed", "target_classes", "held_out", "most_images"),
    *("prior_weight", "group_size", "bottleneck", "normalise_logits"),
)

# Over each kind's recipe, with --teacher.
TAUGHT: dict[str, dict[str, Any]] = {
    # It is worth having only where it sees what its teacher misses, so it is left to itself halfway.
    "small": {"neighbour_weight": 2.0, "taught_share": 0.5},
    # It is mostly wanted as a quicker copy, and needs no guards against its own first guesses.
    "cnn": {
        "neighbour_weight": 3.0,
        "diversity_weight": 0.0,
        "pretrained_features": False,
        "distribution_alignment": 0.0,
        "label_shift_tolerance": 0.0,
        "weigh_by_domain_gap": False,
    },
}

# Over each kind's recipe, for an imported model that is retargeted with no source.
SOURCE_FREE: dict[str, dict[str, Any]] = {
    "cnn": TAUGHT["cnn"] | {"refresh_steps": 100, "learning_rate": RECIPES["cnn"]["learning_rate"]},
    "frozen": {"weigh_explanations": False, "read_class_names": False, "weigh_by_domain_gap": False},
}

# Without --steps or --epochs, a run makes this many passes over its largest folder, within its kind's bounds.
BUDGET_PASSES = 20


def usual_settings(recipe: str, method: str, student: str | None) -> dict[str, Any]:
    """`student` is the kind of the network, if it has a teacher."""
    return RECIPES[recipe] | TAUGHT.get(str(student), {}) | METHODS[method].settings
