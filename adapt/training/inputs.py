"""Read the images that a plan names."""

from dataclasses import dataclass, replace

import numpy as np
import torch

from adapt.config import Settings
from adapt.console import Warnings
from adapt.data.collection import Collection, collect
from adapt.data.copies import warn_of_copies
from adapt.data.domains import Domain
from adapt.data.features import attach_features
from adapt.data.given import Labelling
from adapt.data.rows import RowCache
from adapt.data.seen import labelled_digests, without_labelled
from adapt.datasets import first_release
from adapt.errors import InputError
from adapt.training.plan import Plan


@dataclass
class RunImages:
    sources: list[Domain]
    targets: list[Domain]
    evaluation: Collection | None
    warnings: Warnings

    @property
    def collections(self) -> list[Collection]:
        domains = [domain.images for domain in self.sources + self.targets]
        return [*domains, self.evaluation] if self.evaluation else domains

    @property
    def skipped(self) -> dict[str, str]:
        return {path: why for images in self.collections for path, why in images.skipped.items()}


def read_images(plan: Plan, cache: RowCache) -> RunImages:
    folders, settings, blueprint = plan.folders, plan.settings, plan.model.blueprint
    collections = []
    for number, path in enumerate([*folders.sources.values(), *folders.targets.values()]):
        paths, labels = folders.paths[path], folders.labels.get(path, [])
        if blueprint.deep_rules is None:
            paths, labels = first_release.readable(paths, labels, folders.warnings)
        images = collect(path, paths, blueprint.spec_of(number), cache, labels)
        if lost := set(labels) - set(images.labels.tolist()):
            raise InputError(
                f"the class '{folders.classes[min(lost)]}' in '{path}' has no readable image; add some, or "
                "remove its folder"
            )
        collections.append(images)
    sources = [
        split_domain(name, number, collections[number], settings)
        for number, name in enumerate(folders.sources)
    ]
    labelling = Labelling(
        collections[len(sources) :], folders.classes, blueprint.spec, cache, folders.warnings
    )
    found = zip(folders.targets, labelling.targets(settings.labels, settings.target_classes), strict=True)
    targets = [
        target.into(split_domain(name, number, target.images, settings), settings.seed)
        for number, (name, target) in enumerate(found, len(sources))
    ]
    evaluation = None
    if plan.evaluation and settings.eval:
        images = collect(settings.eval, plan.evaluation.paths, blueprint.spec, cache, plan.evaluation.labels)
        evaluation = without_labelled(images, labelled_digests(targets), cache, folders.warnings)
    warn_of_copies(sources, targets, folders.classes, folders.warnings)
    return RunImages(sources, targets, evaluation, folders.warnings)


def split_domain(name: str, number: int, images: Collection, settings: Settings) -> Domain:
    """A target's images are held out only to choose the model by."""
    held_out = settings.held_out if len(images.labels) or settings.choose_model else 0
    return Domain.split(name, number, images, held_out, settings.seed)


def attach_mirrored_features(plan: Plan, images: RunImages, cache: RowCache, device: torch.device) -> None:
    """A frozen backbone sees each image once, so to train on mirror images it must see those too."""
    if not (plan.settings.mirror and plan.settings.freeze):
        return
    for domain in images.sources + images.targets:
        pixels = domain.images.pixels
        mirrored = replace(domain.images, pixels=cache.allocate(len(pixels), pixels.shape, np.uint8))
        for row in range(len(pixels)):
            mirrored.pixels.append(pixels.take([row])[0].flip(1).numpy())
        attach_features(plan.model, [mirrored], cache, device, together=True)
        domain.mirrored = mirrored.inputs
