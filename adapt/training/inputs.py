"""Read the images that a plan names."""

from dataclasses import dataclass

from adapt.data.collection import Collection, collect
from adapt.data.copies import warn_of_copies
from adapt.data.domains import Domain
from adapt.data.rows import RowCache
from adapt.errors import InputError
from adapt.images import first_release
from adapt.training.plan import Plan


@dataclass
class RunImages:
    sources: list[Domain]
    targets: list[Domain]
    evaluation: Collection | None
    warnings: list[str]

    @property
    def collections(self) -> list[Collection]:
        domains = [domain.images for domain in self.sources + self.targets]
        return [*domains, self.evaluation] if self.evaluation else domains

    @property
    def skipped(self) -> dict[str, str]:
        return {path: why for images in self.collections for path, why in images.skipped.items()}


def read_images(plan: Plan, cache: RowCache) -> RunImages:
    folders, settings, blueprint = plan.folders, plan.settings, plan.model.blueprint
    domains = []
    for number, (name, path) in enumerate([*folders.sources.items(), *folders.targets.items()]):
        paths, labels = folders.paths[path], folders.labels.get(path, [])
        if blueprint.deep_rules is None:
            paths, labels = first_release.readable(paths, labels, folders.warnings)
        images = collect(path, paths, blueprint.spec_of(number), cache, labels)
        if lost := set(labels) - set(images.labels.tolist()):
            raise InputError(
                f"the class '{folders.classes[min(lost)]}' in '{path}' has no readable image; add some, or "
                "remove its folder"
            )
        domains.append(Domain.split(name, number, images, settings.held_out, settings.seed))
    evaluation = None
    if plan.evaluation and settings.eval:
        evaluation = collect(
            settings.eval, plan.evaluation.paths, blueprint.spec, cache, plan.evaluation.labels
        )
    sources, targets = domains[: len(folders.sources)], domains[len(folders.sources) :]
    warn_of_copies(sources, targets, folders.classes, folders.warnings)
    return RunImages(sources, targets, evaluation, folders.warnings)
