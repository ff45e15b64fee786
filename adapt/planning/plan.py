"""What a run will do, with nothing left open."""

from collections import Counter
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import torch
from lightning_fabric import Fabric

from adapt.callback import say
from adapt.config import Settings
from adapt.nn.classifier import Classifier
from adapt.planning.default_backbone import minutes_with_adapters
from adapt.planning.folders import Folders
from adapt.runs.folder import RunFolder
from adapt.runs.run import Run

CLASSES_SHOWN = 100
LARGEST_EXPORT = 2**31  # bytes


class Choice(NamedTuple):
    """Of --backbone auto, for the run that has won."""

    given: Settings
    facts: dict[str, Any]  # for summary.json
    disputed: list[str]  # images whose labels would settle it


@dataclass(frozen=True)
class Plan:
    given: Settings  # as the user gave them
    settings: Settings
    steps: int
    folders: Folders
    model: Classifier  # as it is before training
    fabric: Fabric
    resume: bool | None  # None for a command that cannot
    overwrite: bool
    teacher: Run | None = None  # only the first process has it
    earlier: Run | None = None  # the run that is retargeted
    labelled_before: Sequence[str] = ()  # digests of the images whose labels either of those had
    choice: Choice | None = None
    writes_pages: bool = True  # the report, the sheets and the labelling page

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
        """A choice among networks holds the lock already."""
        return self.folder.locked() if self.fabric.is_global_zero and not self.choice else nullcontext()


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
