"""Plan a training run: look at the folders and the machine, and resolve every setting that was left open."""

import os
import statistics
from typing import Any

import torch
from torch import nn

from adapt.config import Settings, settings_that_are
from adapt.config.groups import Adapters
from adapt.config.recipes import (
    DEFAULT_BACKBONE,
    GPU_BATCHES,
    METHODS,
    QUICK_BACKBONE,
    QUICK_SECOND,
    RECIPES,
    SECOND_BACKBONES,
    TINY_IMAGE_SIDE,
    usual_settings,
)
from adapt.data.collection import domain_rule
from adapt.distributed import in_first_process, rank, require_same_everywhere
from adapt.errors import InputError, listed
from adapt.hardware import choose_device, fastest_precision, launch
from adapt.images import Header, Resize
from adapt.nn.backbones import Backbone, load_backbone
from adapt.nn.classifier import Classifier, ModelConfig
from adapt.nn.networks import choose_kind
from adapt.pipeline.folders import Folders, sample_size, sampled, scan_folders
from adapt.pipeline.minutes import OPTIONS, Option, best_in_time, operations_of, options_for
from adapt.pipeline.plan import Job, Plan, announce, load_default
from adapt.pipeline.record import with_its_recipe
from adapt.runs.folder import Record, RunFolder
from adapt.runs.run import Run, load_run
from adapt.training.state import budget


def plan_training(given: Settings, resume: bool = False, overwrite: bool = False) -> Plan:
    device = choose_device(given.device)
    launch(device, "fp32")  # from here on, the processes can share values
    given = given.model_copy(update=in_first_process(lambda: with_teachers_labels(given)))
    begun = in_first_process(lambda: _begun(RunFolder(given.out), resume, overwrite))
    asked = with_its_recipe(given, begun) if begun else given
    stated = given.model_dump(exclude_unset=True).get("multi_label")
    is_oldest = begun is not None and begun.config.deep_rules is None
    folders = scan_folders(asked, as_first_release=is_oldest, multi_label=stated)

    if given.minutes and (given.steps or given.epochs):
        raise InputError("minutes sets the length of training; leave out steps and epochs, or minutes")
    asked, kind, (name, backbone, module) = _choose_network(asked, folders, device, begun)
    folders = sampled(folders, size := sample_size(asked, kind, len(folders.classes)), asked)
    settings = _resolve(asked, kind, name, folders, device).model_copy(
        update={"image_size": backbone.image_size, "most_images": size}
    )
    if not begun:
        _refuse_unused(given, settings, kind)
    model = kind(_config(settings, kind, backbone, folders, begun), module)
    if (loss := METHODS[settings.method].loss) and loss not in model.task.target_losses:
        raise InputError(
            f"the method '{settings.method}' takes the classes to exclude each other, and here an image has "
            "several labels; leave out --method"
        )
    _require_same_everywhere(settings, folders)

    teacher = open_teacher(settings, folders) if rank() == 0 else None
    labelled = in_first_process(lambda: teacher.record.labelled if teacher else [])
    fabric, steps = launch(device, settings.precision), settings.steps or 0
    plan = Plan(
        Job(given),
        settings,
        steps,
        folders,
        model,
        fabric,
        resume,
        overwrite,
        teacher,
        labelled_before=labelled,
    )
    announce(plan)
    return plan


def _begun(folder: RunFolder, resume: bool, overwrite: bool) -> Record | None:
    folder.check_free(resume, overwrite)
    folder = folder.workspace(resume)
    return folder.read_record() if resume and folder.record.exists() else None


def _wants_frozen(given: Settings) -> bool | None:
    """None where neither the user nor a recipe that they named has said."""
    if "freeze" in given.model_fields_set:
        return given.freeze
    return RECIPES[given.recipe].get("freeze") if given.recipe else None


def _choose_network(
    given: Settings, folders: Folders, device: torch.device, begun: Record | None
) -> tuple[Settings, type[Classifier], tuple[str, Backbone, nn.Module]]:
    """A transformer trains on a GPU, or where the minutes allow it. A run that has begun stays as it is."""
    freeze, by_the_clock = _wants_frozen(given), given.minutes and not begun
    if begun and freeze is None:
        freeze = begun.settings["freeze"]

    def in_time(options: tuple[Option, ...]) -> Settings:
        return given.over(in_first_process(lambda: best_in_time(options, given, freeze, folders, device)))

    is_open = not (given.backbone or given.image_size or given.weights)
    if by_the_clock and is_open and _guess(given, folders).backbone == DEFAULT_BACKBONE:
        given, by_the_clock = in_time(OPTIONS), False
        freeze = given.freeze
        given = given.model_copy(update={"backbone": None}) if given.backbone == DEFAULT_BACKBONE else given
        given = given.over({"recipe": "frozen" if freeze else "adapters"})
    torch.manual_seed(given.seed)
    name, backbone, module = _load_backbone(given, folders)
    if by_the_clock and choose_kind(name, module, freeze).caches_features:
        given = in_time(options_for(operations_of(module.eval(), backbone.image_size)))
        freeze = given.freeze
    return given, choose_kind(name, module, freeze, device.type == "cuda"), (name, backbone, module)


def _guess(given: Settings, folders: Folders) -> Settings:
    usual = "cnn" if _wants_frozen(given) is False or given.teacher else "frozen"
    are_tiny = _are_tiny(folders.headers(folders.sources))
    return given.over(RECIPES[given.recipe or ("small" if are_tiny and not given.freeze else usual)])


def _load_backbone(given: Settings, folders: Folders) -> tuple[str, Backbone, nn.Module]:
    guess = _guess(given, folders)
    if guess.backbone == DEFAULT_BACKBONE and not given.backbone:
        return load_default(given)
    source, target = folders.headers(folders.sources), folders.headers(folders.targets)
    # Colour that one side lacks can only mislead.
    grey = all(header.grey for header in source) or all(header.grey for header in target)
    return str(guess.backbone), *load_backbone(str(guess.backbone), guess.image_size, grey, given.weights)


def _resolve(
    given: Settings, kind: type[Classifier], name: str, folders: Folders, device: torch.device
) -> Settings:
    recipe = given.recipe or kind.recipe
    usual = usual_settings(recipe, given.method, kind.recipe if given.teacher else None)
    if given.model_fields_set.isdisjoint(larger := batches_on(device, recipe)):
        usual |= larger
    settings = given.over(usual)
    if settings.second_backbone is None:
        # A network that trains cannot check itself, and a pretrained one can say nothing of tiny images.
        needs_one = not kind.caches_features and not _are_tiny(folders.headers(folders.sources))
        settings = settings.over(QUICK_SECOND if needs_one else SECOND_BACKBONES.get(name, {}))
    # As far as it has been measured. Adapters have every image embedded again.
    if kind.caches_features and name in (DEFAULT_BACKBONE, *[QUICK_BACKBONE] * kind.has_adapters):
        settings = settings.over({"fast_features": True})
    if settings.augmentation not in kind.augmentations:
        raise InputError(
            f"the augmentation '{settings.augmentation}' of the recipe '{recipe}' does not suit the "
            f"{kind.recipe} network '{name}'; use --recipe {kind.recipe}"
        )
    chosen = () if "probed_augmentations" in given.model_fields_set else given.model_fields_set
    resolved: dict[str, Any] = {
        "recipe": recipe,
        "backbone": name,
        "freeze": kind.caches_features and not kind.has_adapters,
        "probed_augmentations": [each for each in settings.probed_augmentations if each not in chosen],
        "target_classes": folders.present(given.target_classes),
        "new_classes": folders.new_classes,
        "steps": budget(settings, kind, device, folders.sizes),
        "epochs": None,
        "device": device.type,
        "precision": fastest_precision(device) if settings.precision == "auto" else settings.precision,
    }
    if folders.multi_label:
        resolved |= {"multi_label": True, "choose_model": False, "read_class_names": False}
    return settings.model_copy(update=resolved)


def batches_on(device: torch.device, recipe: str) -> dict[str, int]:
    return (
        GPU_BATCHES.get(recipe, {}) if device.type == "cuda" and fastest_precision(device) == "bf16" else {}
    )


def _refuse_unused(given: Settings, resolved: Settings, kind: type[Classifier]) -> None:
    """A value that is the recipe's anyway, or that turns its setting off, asks for nothing and passes."""
    usual = usual_settings(str(resolved.recipe), resolved.method, kind.recipe if resolved.teacher else None)
    unused = [
        (kind.unused_settings, f"to a {kind.recipe} network such as '{resolved.backbone}'"),
        *resolved.unused(),
    ]
    if not kind.has_adapters:
        unused.append((Adapters.model_fields, "unless --no-freeze trains a transformer"))
    if kind.hides_domain_gap and not resolved.pretrained_features:
        unused.append((["weigh_by_domain_gap"], "to a fine-tuned CNN without pretrained_features"))
    for names, reason in unused:
        for name in names:
            if (value := getattr(given, name)) and value not in (
                Settings.model_fields[name].default,
                usual.get(name),
            ):
                raise InputError(f"the setting '{name}' does not apply {reason}; leave it out")


def _config(
    settings: Settings, kind: type[Classifier], backbone: Backbone, folders: Folders, begun: Record | None
) -> ModelConfig:
    domains = [*folders.sources.values(), *folders.targets.values()]
    as_begun = begun and begun.config.domains == len(domains)
    return ModelConfig(
        backbone=backbone.model_copy(update={"resize": str(Resize(settings.resize))}),
        classes=folders.classes,
        sources=list(folders.sources),
        targets=list(folders.targets),
        frozen=kind.caches_features,
        shares=folders.shares,
        deep_rules=begun.config.deep_rules
        if begun and as_begun
        else [domain_rule(folders.paths[each]) for each in domains],
        **settings.model_dump(
            include={"multi_label", "group_size", "whitened_layers", "bottleneck", "normalise_logits"}
        ),
    )


def _require_same_everywhere(settings: Settings, folders: Folders) -> None:
    """What is known before the images are read, which may take long."""
    facts: dict[str, Any] = {"the classes": folders.classes}
    for role, domains in (("source", folders.sources), ("target", folders.targets)):
        facts[f"the numbers of {role} images"] = [len(folders.paths[path]) for path in domains.values()]
    require_same_everywhere(facts | settings.model_dump(mode="json", exclude=set(settings_that_are("free"))))


def _are_tiny(images: list[Header]) -> bool:
    return statistics.median([max(each.width, each.height) for each in images] or [0]) <= TINY_IMAGE_SIDE


def with_teachers_labels(given: Settings) -> dict[str, list[str]]:
    """Any change to the settings. Where the teacher's files of labels have moved, the user's own serve."""
    carried = RunFolder(given.teacher).read_record().settings.get("labels", []) if given.teacher else []
    if not given.labels and (lost := [path for path in carried if not os.path.exists(path)]):
        raise InputError(
            f"the teacher '{given.teacher}' learnt from the labels in {listed(lost)}, which cannot be found "
            "from here; give them with --labels"
        )
    labels = {os.path.realpath(path): path for path in [*filter(os.path.exists, carried), *given.labels]}
    return {"labels": list(labels.values())} if carried else {}


def open_teacher(settings: Settings, folders: Folders) -> Run | None:
    if (path := settings.teacher) is None:
        return None
    if path.resolve() == settings.out.resolve():
        raise InputError("--out is the teacher itself, which would be lost; give another folder")
    teacher = load_run(path)
    if others := sorted(set(teacher.classes) ^ set(folders.classes)):
        raise InputError(
            f"the teacher '{path}' and the source differ in the classes {listed(others)}; give the source "
            "that the teacher learnt from, or train a teacher on this one"
        )
    if type(teacher.classes) is not type(folders.classes):
        raise InputError(
            f"of the teacher '{path}' and the source, only one has several labels an image; train a teacher "
            "on this source"
        )
    known = teacher.record.config.targets
    if len(known) > 1 and (unknown := [name for name in folders.targets if name not in known]):
        raise InputError(
            f"the teacher '{path}' has several targets, and none is called {listed(unknown)}; give each "
            f"--target as NAME=DIR, with a name from {listed(known)}"
        )
    return teacher
