"""Read the images that a plan names."""

from dataclasses import dataclass

from adapt.data.collection import Collection, collect
from adapt.data.domains import Domain
from adapt.data.rows import RowCache
from adapt.errors import InputError
from adapt.training.plan import Plan


@dataclass
class RunImages:
    sources: list[Domain]
    targets: list[Domain]
    evaluation: Collection | None

    @property
    def collections(self) -> list[Collection]:
        domains = [domain.images for domain in self.sources + self.targets]
        return [*domains, self.evaluation] if self.evaluation else domains

    @property
    def skipped(self) -> dict[str, str]:
        return {path: why for images in self.collections for path, why in images.skipped.items()}


def read_images(plan: Plan, cache: RowCache) -> RunImages:
    folders, settings, spec = plan.folders, plan.settings, plan.model.blueprint.spec
    domains = []
    for number, (name, path) in enumerate([*folders.sources.items(), *folders.targets.items()]):
        images = collect(path, folders.paths[path], spec, cache, folders.labels.get(path, ()))
        if lost := set(folders.labels.get(path, ())) - set(images.labels.tolist()):
            raise InputError(
                f"the class '{folders.classes[min(lost)]}' in '{path}' has no readable image; add some, or "
                "remove its folder"
            )
        domains.append(Domain.split(name, number, images, settings.held_out, settings.seed))
    evaluation = None
    if plan.evaluation and settings.eval:
        evaluation = collect(settings.eval, plan.evaluation.paths, spec, cache, plan.evaluation.labels)
    return RunImages(domains[: len(folders.sources)], domains[len(folders.sources) :], evaluation)
