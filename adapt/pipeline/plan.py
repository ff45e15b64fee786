"""What a run will do, with nothing left open."""

import time
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
from lightning_fabric import Fabric
from torch import nn

from adapt.callback import note, say
from adapt.config import Settings
from adapt.config.recipes import DEFAULT_BACKBONE, QUICK_BACKBONE, QUICK_IMAGE_SIZE
from adapt.data.domains import Data
from adapt.errors import InputError
from adapt.images.datasets.label_sets import class_counts
from adapt.nn.backbones import Backbone, load_backbone
from adapt.nn.classifier import Classifier
from adapt.pipeline.folders import Folders
from adapt.pipeline.minutes import Machine, operations_of
from adapt.runs.folder import RunFolder
from adapt.runs.run import Run
from adapt.training.state import Clock

CLASSES_SHOWN = 100
LARGEST_EXPORT = 2**31  # bytes
DOWNLOAD_MEGABYTES = 900  # with the second backbone
SECONDS_FOR_HEADS, SECONDS_TO_END = 4, 6
BASELINE_SHARE = 0.3  # of the time, for as many steps on the source alone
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
            counts = class_counts(folders.classes, folders.labels.get(folder, []))
            classes = f" in {np.count_nonzero(counts)} classes" if role == "Source" else ""
            whole = folders.listed.get(folder)
            sample = f", a sample of its {whole:,}, which --most-images enlarges" if whole else ""
            say(f"{role}    {name}: {len(folders.paths[folder]):,} images{classes}{sample}")
    counts = class_counts(folders.classes, [label for labels in folders.labels.values() for label in labels])
    shown = [f"{name} ({counts[label]:,})" for label, name in enumerate(folders.classes[:CLASSES_SHOWN])]
    more = f" and {len(counts) - len(shown):,} more" if len(counts) > len(shown) else ""
    say(f"Classes   {', '.join(shown)}{more}")
    if folders.shares:
        say(f"Task      several labels an image, {sum(folders.shares):.1f} on average")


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
    if settings.minutes and settings.second_backbone:
        say(f"Adviser   {settings.second_backbone}, frozen")
    if settings.teacher:
        say(f"Teacher   {settings.teacher}")
    mirroring = (
        "if harmless" if "mirror" in settings.probed_augmentations else "on" if settings.mirror else "off"
    )
    say(f"Method    {settings.method}, recipe {settings.recipe}, mirroring {mirroring}")
    by_the_clock = settings.minutes and plan.model.trains_on_pixels
    steps = (
        f"{settings.minutes:g} min for the whole run, in steps" if by_the_clock else f"{plan.steps:,} steps"
    )
    say(f"Budget    {steps} of {settings.batch_size} images per domain")
    say(f"Device    {settings.device}, {settings.precision}{f', {processes} processes' * (processes > 1)}")


def load_default(given: Settings) -> tuple[str, Backbone, nn.Module]:
    """An image size or weights without a backbone are for the quick one."""
    if not given.image_size and not given.weights:
        say(f"Default   {DEFAULT_BACKBONE}: {DOWNLOAD_MEGABYTES} MB to download, once. {QUICK_WAY}")
        try:
            return DEFAULT_BACKBONE, *load_backbone(DEFAULT_BACKBONE, None)
        except InputError as error:
            note(f"The run takes {QUICK_BACKBONE}, since it {error}.")
    return QUICK_BACKBONE, *load_backbone(QUICK_BACKBONE, given.image_size, weights=given.weights)


def clock_of(plan: Plan, data: Data) -> Clock | None:
    """What must follow the training is taken off the user's minutes."""
    settings, model = plan.settings, plan.model
    if not settings.minutes or not model.trains_on_pixels:
        return None
    ends, spec = plan.began + 60 * settings.minutes, model.config.spec
    backbone = model.encoder if model.caches_features else model.fork().network.body[:-1].eval()
    machine, operations = Machine.timed(plan.fabric.device), operations_of(backbone, spec.size, spec.channels)
    images = sum(len(each.images) for each in data.domains)
    scoring = len(data.evaluation.images) * machine.seconds(operations) if data.evaluation else 0
    if model.has_adapters:
        embedding = images * machine.seconds(operations, settings.fast_features)
        return Clock(ends - SECONDS_TO_END, embedding + scoring + SECONDS_FOR_HEADS)
    looks = min(images, len(data.domains) * model.sample_size) * machine.seconds(operations)
    ends -= SECONDS_TO_END + 2 * (looks + scoring)
    if settings.score_unadapted and (scoring or settings.labels):
        ends -= BASELINE_SHARE * (ends - time.time())
    return Clock(ends, looks)
