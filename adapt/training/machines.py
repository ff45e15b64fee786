"""Processes that train together must have the same classes, settings and images."""

from typing import Any

from adapt.config import settings_that_are
from adapt.data.seen import labels_fingerprint
from adapt.data.sharing import from_all_ranks
from adapt.errors import InputError
from adapt.training.inputs import RunImages
from adapt.training.plan import Plan

REMEDY = "give every machine the same folders and the same command"


def require_same_plans(plan: Plan) -> None:
    """What is known before the images are read, which may take long."""
    folders = plan.folders
    facts: dict[str, Any] = {"the classes": folders.classes}
    for role, domains in (("source", folders.sources), ("target", folders.targets)):
        facts[f"the numbers of {role} images"] = [len(folders.paths[path]) for path in domains.values()]
    facts |= plan.settings.model_dump(mode="json", exclude=set(settings_that_are("free")))
    first, *others = from_all_ranks(facts)
    for rank, own in enumerate(others, 1):
        for name, value in first.items():
            if own.get(name) != value:
                raise InputError(
                    f"processes 0 and {rank} differ in {name}: {value!r} and {own.get(name)!r}; {REMEDY}"
                )


def require_same_images(images: RunImages) -> None:
    domains = images.sources + images.targets
    everywhere = from_all_ranks([domain.images.fingerprint for domain in domains])
    for rank, fingerprints in enumerate(everywhere):
        for domain, first, own in zip(domains, everywhere[0], fingerprints, strict=True):
            if own != first:
                raise InputError(f"processes 0 and {rank} differ in the images of '{domain.name}'; {REMEDY}")
    if len(set(from_all_ranks(labels_fingerprint(images.targets)))) > 1:
        raise InputError(f"the processes differ in the labels from --labels; {REMEDY}")
