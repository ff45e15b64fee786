"""Look at the folders and the machine, and resolve every setting that was left open."""

import math
import statistics
from collections import Counter
from dataclasses import dataclass
from typing import Any

import torch

from adapt.config import Settings, name_domains
from adapt.console import Warnings, say
from adapt.data.decoded import domain_rule
from adapt.datasets import LabelledFolder, first_release, scan_evaluation, scanning
from adapt.datasets.scanning import labels_by_name
from adapt.errors import InputError
from adapt.images import DeepRule, Header, ImageError, probe
from adapt.kinds import CNN, FROZEN, SMALL, Kind
from adapt.nn.backbones import load_backbone
from adapt.nn.classifier import Blueprint, Classifier, has_batch_norm
from adapt.nn.small import SMALL_NETWORKS
from adapt.recipes import (
    BUDGET_PASSES,
    DEFAULT_BACKBONE,
    QUICK_SECOND,
    RECIPES,
    SECOND_BACKBONES,
    usual_settings,
)
from adapt.training.default_backbone import load_default
from adapt.training.hardware import choose_device, fastest_precision, process_count
from adapt.training.stated_classes import classes_named

TINY_IMAGE_SIDE = 40
HEADERS_READ = 64
CLASSES_SHOWN = 100


@dataclass
class Folders:
    """What the folders hold, by path. All labels are positions in `classes`."""

    sources: dict[str, str]  # name -> folder
    targets: dict[str, str]
    classes: list[str]
    paths: dict[str, list[str]]  # folder -> files
    labels: dict[str, list[int]]  # for the sources
    warnings: Warnings

    def headers(self, side: dict[str, str]) -> list[Header]:
        """Of some images of each of those domains."""
        return [header for folder in side.values() for header in _some_headers(self.paths[folder])]


@dataclass
class Plan:
    settings: Settings  # with nothing left open, and the length in steps
    steps: int
    folders: Folders
    evaluation: LabelledFolder | None
    model: Classifier
    device: torch.device


def make_plan(given: Settings, begun: Blueprint | None = None) -> Plan:
    """`begun` is the blueprint of a run that is being resumed."""
    of_first_release = begun is not None and begun.deep_rules is None
    device, folders = choose_device(given.device), scan_folders(given, of_first_release)
    evaluation = scan_evaluation(given.eval, folders.classes, folders.warnings) if given.eval else None

    source, target = folders.headers(folders.sources), folders.headers(folders.targets)
    fine_tune = "freeze" in given.model_fields_set and not given.freeze
    usual = (
        "small"
        if are_tiny(source) and not given.freeze
        else "cnn"
        if fine_tune or given.teacher
        else "frozen"
    )
    first_guess = given.over(RECIPES[given.recipe or usual])
    # Colour that one side lacks can only mislead.
    grey = all(header.grey for header in source) or all(header.grey for header in target)
    torch.manual_seed(given.seed)
    name = str(first_guess.backbone)
    if name == DEFAULT_BACKBONE and not given.backbone:
        name, backbone, module = load_default(given, sum(map(len, folders.paths.values())), device)
    else:
        backbone, module = load_backbone(name, first_guess.image_size, grey, given.weights)

    freeze = first_guess.freeze if given.recipe else given.freeze
    kind = SMALL if name in SMALL_NETWORKS else FROZEN if freeze or not has_batch_norm(module) else CNN
    if kind is SMALL and freeze:
        raise InputError(f"the '{name}' network has no pretrained weights to freeze; name another --backbone")
    if kind is FROZEN and fine_tune:
        raise InputError(f"'{name}' has no BatchNorm, so it cannot be fine-tuned; leave out --no-freeze")
    recipe = given.recipe or kind.name
    settings = given.over(usual_settings(recipe, given.method, kind.name if given.teacher else None))
    if settings.second_backbone is None:
        needs_witness = kind is not FROZEN and not are_tiny(source)
        settings = settings.over(QUICK_SECOND if needs_witness else SECOND_BACKBONES.get(name, {}))
    if (settings.augmentation == "features") != (kind is FROZEN) and settings.augmentation != "none":
        raise InputError(
            f"the augmentation '{settings.augmentation}' of the recipe '{recipe}' does not suit the "
            f"{'frozen' if kind is FROZEN else 'trained'} backbone '{name}'; use --recipe {kind.name}"
        )

    steps = budget(settings, kind, device, [len(paths) for paths in folders.paths.values()])
    resolved: dict[str, Any] = {
        "recipe": recipe,
        "backbone": name,
        "image_size": backbone.image_size,
        "device": device.type,
    }
    resolved |= {"target_classes": classes_named(given.target_classes, folders.classes)}
    resolved |= {"freeze": kind is FROZEN, "steps": steps, "epochs": None}
    resolved |= {
        "precision": fastest_precision(device) if settings.precision == "auto" else settings.precision
    }
    blueprint = Blueprint(
        backbone=backbone,
        classes=folders.classes,
        sources=list(folders.sources),
        targets=list(folders.targets),
        frozen=kind is FROZEN,
        deep_rules=_deep_rules(folders, begun),
        **settings.model_dump(include={"group_size", "whitened_layers", "bottleneck", "normalise_logits"}),
    )
    model = Classifier(blueprint, module)
    return Plan(settings.model_copy(update=resolved), steps, folders, evaluation, model, device)


def are_tiny(images: list[Header]) -> bool:
    return statistics.median([max(each.width, each.height) for each in images] or [0]) <= TINY_IMAGE_SIDE


def announce_folders(folders: Folders) -> None:
    for role, domains in (("Source", folders.sources), ("Target", folders.targets)):
        for name, folder in domains.items():
            classes = f" in {len(set(folders.labels[folder]))} classes" if role == "Source" else ""
            say(f"{role}    {name}: {len(folders.paths[folder]):,} images{classes}")
    counts = Counter(label for labels in folders.labels.values() for label in labels)
    shown = [f"{name} ({counts[label]:,})" for label, name in enumerate(folders.classes[:CLASSES_SHOWN])]
    more = f" and {len(counts) - len(shown):,} more" if len(counts) > len(shown) else ""
    say(f"Classes   {', '.join(shown)}{more}")


def announce(plan: Plan) -> None:
    settings, folders, spec = plan.settings, plan.folders, plan.model.blueprint.spec
    announce_folders(folders)
    for name, rule in zip(
        [*folders.sources, *folders.targets], plan.model.blueprint.deep_rules or (), strict=False
    ):
        if not isinstance(rule, str):
            say(f"Range     {name}: in deep images, {rule[0]:g} is black and {rule[1]:g} is white")
    look = f"{spec.size} px, {'grey' if spec.channels == 1 else 'colour'}"
    say(f"Network   {settings.backbone}{', frozen' if settings.freeze else ''}, {look}")
    if settings.teacher:
        say(f"Teacher   {settings.teacher}")
    mirroring = "on" if settings.mirror else "off"
    say(f"Method    {settings.method}, recipe {settings.recipe}, mirroring {mirroring}")
    say(f"Budget    {plan.steps:,} steps of {settings.batch_size} images per domain")
    processes = f", {process_count()} processes" if process_count() > 1 else ""
    say(f"Device    {settings.device}, {settings.precision}{processes}")


def scan_folders(settings: Settings, of_first_release: bool = False) -> Folders:
    sources, targets, warn = name_domains(settings.source), name_domains(settings.target), Warnings()
    scanner = first_release if of_first_release else scanning
    found = {
        folder: scanning.scan_apart(folder, list(targets.values()), scanner.scan_source, warn)
        for folder in sources.values()
    }
    classes = sorted({name for each in found.values() for name in each.classes})
    if len({name.casefold() for name in classes}) < len(classes):
        raise InputError(
            "the sources have classes that differ only in case; spell each class the same in all"
        )
    paths = {folder: each.paths for folder, each in found.items()}
    paths |= {folder: scanner.scan_images(folder, warn) for folder in targets.values()}
    labels = {folder: labels_by_name(each, classes, folder) for folder, each in found.items()}
    return Folders(sources, targets, classes, paths, labels, warn)


def _deep_rules(folders: Folders, begun: Blueprint | None) -> list[DeepRule] | None:
    domains = [*folders.sources.values(), *folders.targets.values()]
    if begun and begun.domains == len(domains):
        return begun.deep_rules
    return [domain_rule(folders.paths[folder]) for folder in domains]


def _some_headers(paths: list[str]) -> list[Header]:
    headers = []
    for path in paths[:: math.ceil(len(paths) / HEADERS_READ)]:
        try:
            headers.append(probe(path))
        except ImageError:
            continue  # reported when the images are read
    return headers


def budget(settings: Settings, kind: Kind, device: torch.device, sizes: list[int]) -> int:
    images_per_step = settings.batch_size * process_count()
    if settings.steps:
        return settings.steps
    if settings.epochs:
        return math.ceil(settings.epochs * min(sizes) / images_per_step)
    least, most = kind.budget_steps[device.type]
    return min(max(least, round(BUDGET_PASSES * max(sizes) // images_per_step, -2)), most)
