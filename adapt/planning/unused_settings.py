"""A setting that would have no effect on a run is refused, never ignored."""

from collections.abc import Iterator

from adapt.config import Settings
from adapt.errors import InputError
from adapt.nn.classifier import Classifier
from adapt.recipes import METHODS, usual_settings

OF_THE_TARGET_LOSS = ("target_weight", "ramp", "longest_ramp", "ramp_power", "diversity_weight")
OF_THE_PSEUDO_LABELS = (
    "pretrained_features",
    "distribution_alignment",
    "label_shift_tolerance",
    "neighbour_weight",
    "weigh_by_domain_gap",
    "weigh_explanations",
    "prior_weight",
    "labelled_share",
    "target_classes",
    "labels",
    "new_classes",
    "teacher",
)
OF_OWN_PSEUDO_LABELS = (
    "pretrained_features",
    "distribution_alignment",
    "label_shift_tolerance",
    "weigh_by_domain_gap",
)


def refuse_unused(given: Settings, resolved: Settings, kind: type[Classifier]) -> None:
    """A value that is the recipe's anyway, or that turns its setting off, asks for nothing and passes."""
    usual = usual_settings(str(resolved.recipe), resolved.method, kind.recipe if resolved.teacher else None)
    for names, reason in _unused(resolved, kind):
        for name in names:
            value, default = getattr(given, name), Settings.model_fields[name].default
            if value and value not in (default, usual.get(name)):
                raise InputError(f"the setting '{name}' does not apply {reason}; leave it out")


def _unused(settings: Settings, kind: type[Classifier]) -> Iterator[tuple[tuple[str, ...], str]]:
    loss = METHODS[settings.method].loss
    yield kind.unused_settings, f"to a {kind.recipe} network such as '{settings.backbone}'"
    if not kind.has_adapters:
        yield (
            ("adapter_rank", "kept_patches", "probed_augmentations"),
            "unless --no-freeze trains a transformer",
        )
    if settings.augmentation == "features":
        yield ("restyle",), "to features"
    if loss is None:
        yield OF_THE_TARGET_LOSS, f"to the method '{settings.method}', which has no target loss"
    if loss != "mec":
        yield (
            ("neighbour_weight", "teacher"),
            f"to the method '{settings.method}', which has no consensus loss",
        )
    if not settings.refresh_steps:
        yield OF_THE_PSEUDO_LABELS, "without pseudo-labels, which refresh_steps = 0 turns off"
    if settings.weigh_explanations:
        yield ("distribution_alignment",), "while weigh_explanations is on, which estimates the prior"
    if not settings.weighs_explanations:
        yield ("read_class_names",), "unless a frozen backbone is adapted with weigh_explanations"
    if not settings.second_backbone:
        yield ("second_image_size",), "without a second_backbone"
    if not (settings.neighbour_weight and settings.target_weight):
        yield ("teacher",), "where neighbour_weight or target_weight is 0, as it acts through them"
    if not settings.teacher:
        yield ("taught_share",), "without a teacher"
    elif settings.taught_share == 1:
        yield OF_OWN_PSEUDO_LABELS, "with a teacher, whose predictions are the pseudo-labels"
    if not (settings.labels or str(settings.groups).isdecimal()):
        yield ("groups",), "as a column, until --labels gives a table that has it"
    if not settings.ramp:
        yield ("longest_ramp", "ramp_power"), "where ramp is 0"
    if kind.hides_domain_gap and not settings.pretrained_features:
        yield ("weigh_by_domain_gap",), "to a fine-tuned CNN without pretrained_features"
