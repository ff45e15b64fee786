"""What a run will do, with nothing left open."""

import time
from collections import Counter
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import torch
from lightning_fabric import Fabric
from torch import nn
from torch.utils.flop_counter import FlopCounterMode

from adapt.callback import note, say
from adapt.config import Settings
from adapt.config.recipes import DEFAULT_BACKBONE, QUICK_BACKBONE, QUICK_IMAGE_SIZE, RECIPES
from adapt.data.augmentation import IMAGES_PROBED
from adapt.errors import InputError
from adapt.nn.backbones import Backbone, load_backbone
from adapt.nn.classifier import Classifier
from adapt.nn.convert import batch_norms
from adapt.nn.networks import AdaptedTransformer
from adapt.pipeline.folders import Folders
from adapt.runs.folder import RunFolder
from adapt.runs.run import Run

CLASSES_SHOWN = 100
LARGEST_EXPORT = 2**31  # bytes
DOWNLOAD_MEGABYTES = 900  # with the second backbone
SHARE_OF_PEAK = 0.7
PASSES_PER_STEP = 2.3  # forward ones that cost as much as a step of the adapters
QUICK_WAY = f"--image-size {QUICK_IMAGE_SIZE} takes {QUICK_BACKBONE}, in a quarter of the time"


class Job(NamedTuple):
    """What a user has asked for. Training, retargeting, an update and a next round differ only in this."""

    settings: Settings  # as they were given
    retargets: Path | None = None  # a finished run, to fit to the new target
    steps: int = 0  # of retargeting
    has_source: bool = False  # likewise
    store: Path | None = None  # a server's, from which that run is updated
    target: str | None = None  # which of that run's targets the server has


@dataclass(frozen=True)
class Plan:
    job: Job
    settings: Settings
    steps: int
    folders: Folders
    model: Classifier  # as it is before training
    fabric: Fabric
    resume: bool | None  # None for a command that cannot
    overwrite: bool
    teacher: Run | None = None  # only the first process has it
    earlier: Run | None = None  # the run that is retargeted or updated
    labelled_before: Sequence[str] = ()  # digests of the images whose labels either of those had
    began: float = field(default_factory=time.time)

    @property
    def folder(self) -> RunFolder:
        return RunFolder(self.settings.out)

    @cached_property
    def workspace(self) -> RunFolder:
        """Ask for it first while the folder is locked."""
        return self.folder.workspace(self.resume)

    @property
    def resumable(self) -> bool:
        return self.resume is not None

    def locked(self) -> AbstractContextManager[None]:
        return self.folder.locked() if self.fabric.is_global_zero else nullcontext()


def announce_folders(folders: Folders) -> None:
    for role, domains in (("Source", folders.sources), ("Target", folders.targets)):
        for name, folder in domains.items():
            classes = f" in {len(set(folders.labels[folder]))} classes" if role == "Source" else ""
            whole = folders.listed.get(folder)
            sample = f", a sample of its {whole:,}, which --most-images enlarges" if whole else ""
            say(f"{role}    {name}: {len(folders.paths[folder]):,} images{classes}{sample}")
    counts = Counter(label for labels in folders.labels.values() for label in labels)
    shown = [f"{name} ({counts[label]:,})" for label, name in enumerate(folders.classes[:CLASSES_SHOWN])]
    more = f" and {len(counts) - len(shown):,} more" if len(counts) > len(shown) else ""
    say(f"Classes   {', '.join(shown)}{more}")


def announce(plan: Plan) -> None:
    settings, config, processes = plan.settings, plan.model.config, plan.fabric.world_size
    announce_folders(plan.folders)
    for name, rule in zip(config.sources + config.targets, config.deep_rules or (), strict=False):
        if not isinstance(rule, str):
            say(f"Range     {name}: in deep images, {rule[0]:g} is black and {rule[1]:g} is white")
    look = (
        f"{config.spec.rule.in_words(config.spec.size)}, {'grey' if config.spec.channels == 1 else 'colour'}"
    )
    say(f"Network   {settings.backbone}{plan.model.remark}, {look}")
    if sum(each.nbytes for each in plan.model.parameters()) > LARGEST_EXPORT:
        say(
            "this network's weights exceed the 2 GB that an ONNX file holds, so it cannot be exported. "
            "It can teach a smaller --backbone, as its --teacher",
            "warning",
        )
    if settings.teacher:
        say(f"Teacher   {settings.teacher}")
    mirroring = (
        "if harmless" if "mirror" in settings.probed_augmentations else "on" if settings.mirror else "off"
    )
    say(f"Method    {settings.method}, recipe {settings.recipe}, mirroring {mirroring}")
    say(f"Budget    {plan.steps:,} steps of {settings.batch_size} images per domain")
    say(f"Device    {settings.device}, {settings.precision}{f', {processes} processes' * (processes > 1)}")
    if plan.fabric.device == torch.device("cpu") and (
        minutes := minutes_with_adapters(plan.model, sum(plan.folders.sizes))
    ):
        say(f"Option    --recipe adapters trains the backbone too, in roughly {max(1, minutes):.0f} more min")


def load_default(given: Settings) -> tuple[str, Backbone, nn.Module]:
    """An image size or weights without a backbone are for the quick one."""
    if not given.image_size and not given.weights:
        say(f"Default   {DEFAULT_BACKBONE}: {DOWNLOAD_MEGABYTES} MB to download, once. {QUICK_WAY}")
        try:
            return DEFAULT_BACKBONE, *load_backbone(DEFAULT_BACKBONE, None)
        except InputError as error:
            note(f"The run takes {QUICK_BACKBONE}, since it {error}.")
    return QUICK_BACKBONE, *load_backbone(QUICK_BACKBONE, given.image_size, weights=given.weights)


def minutes_with_adapters(model: Classifier, images: int) -> float | None:
    """What --no-freeze would add on this CPU, to a run whose frozen backbone has no BatchNorm."""
    if not len(model.encoder) or model.has_adapters or batch_norms(model.encoder):
        return None
    with torch.no_grad(), FlopCounterMode(display=False) as counter:
        model.encoder(torch.zeros(1, 3, *model.config.spec.shape[:2]))
    recipe = RECIPES["adapters"]
    in_a_step = (
        (recipe["batch_size"] + 2 * recipe["target_batch_size"]) * recipe["kept_patches"] * PASSES_PER_STEP
    )
    passes = AdaptedTransformer.cpu_steps[0] * in_a_step + images + 2 * min(IMAGES_PROBED, images)
    return passes * counter.get_total_flops() / _operations_per_second() / 60


def _operations_per_second() -> float:
    matrix, seconds = torch.ones(512, 512), []
    for _ in range(3):
        began = time.perf_counter()
        (matrix @ matrix)[0, 0].item()
        seconds.append(time.perf_counter() - began)
    return SHARE_OF_PEAK * 2 * len(matrix) ** 3 / min(seconds)
