"""A run's record. A resumed run must match it, and so must all the processes that train together."""

import hashlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from adapt.config import Settings, settings_that_are
from adapt.data.domains import Data, Domain
from adapt.distributed import require_same_everywhere
from adapt.errors import InputError
from adapt.files import sha256_of
from adapt.pipeline.plan import Plan
from adapt.pseudolabels import fitted
from adapt.runs.earlier_releases import LAST_WITH_WHOLE_PIXELS, whole_fingerprint
from adapt.runs.folder import Record


class CannotResume(InputError):
    """The run began with other data or settings."""


def record_of(plan: Plan, data: Data) -> Record:
    labels, teacher = labels_fingerprint(data.targets), None
    images = {f"the images of '{domain.name}'": domain.images.fingerprint for domain in data.domains}
    require_same_everywhere(images | {"the labels from --labels": labels})
    if plan.teacher:
        teacher = sha256_of(plan.teacher.folder.model)
    fingerprints = {name: each.images.fingerprint for name, each in _by_name(data).items()}
    how = "updated_from" if plan.job.store and data.sources else "retargeted_from"
    origin = {how: str(plan.earlier.folder.path)} if plan.earlier else {}
    return Record(
        blueprint=plan.model.config,
        settings=plan.settings.model_dump(mode="json") | origin,
        processes=plan.fabric.world_size,
        fingerprints=fingerprints | ({"labels": labels} if labels else {}),
        labelled=list(data.labelled),
        teacher=teacher,
        fitted_version=fitted.VERSION,
    )


def begin(plan: Plan, record: Record, data: Data) -> Record:
    """Take the folder for this run. Returns the record that stands in it."""
    plan.folder.check_free(plan.resume, plan.overwrite)  # another run may have come and gone meanwhile
    folder = plan.workspace
    if not (plan.resume and folder.record.exists()):
        plan.folder.replacement.discard()
        folder.path.mkdir(exist_ok=True)
        folder.write_record(record)
        return record
    before = folder.read_record()
    if before.teacher != record.teacher and not folder.summary.exists():
        began = f"with the teacher '{before.settings['teacher']}'" if before.teacher else "with no teacher"
        raise CannotResume(
            f"cannot resume: the run began {began}, and that has changed. Give the same --teacher as then, "
            "or start anew with --overwrite"
        )
    if before.format_version <= LAST_WITH_WHOLE_PIXELS:
        released = {
            name: whole_fingerprint(each.images, len(each.order)) for name, each in _by_name(data).items()
        }
        record = record.model_copy(
            update={"format_version": before.format_version, "fingerprints": record.fingerprints | released}
        )
    _require_same(before, record)
    return record.model_copy(update={"voters": before.voters, "settings": before.settings})


def with_its_recipe(given: Settings, record: Record) -> Settings:
    """A run ends with the recipe that it began with, even if a later release has changed that recipe."""
    # A run that began before there was sampling takes every image.
    recorded, fields = {"most_images": 0} | record.settings, Settings.model_fields
    restored = {name: recorded.get(name, fields[name].default) for name in settings_that_are("restored")}
    return given.over(restored)


def _by_name(data: Data) -> dict[str, Domain]:
    sides = ("source", data.sources), ("target", data.targets)
    return {f"{side} {each.name}": each for side, domains in sides for each in domains}


def _require_same(before: Record, now: Record) -> None:
    def facts(record: Record) -> dict[str, Any]:
        config = record.config.model_dump(include={"classes", "sources", "targets"})
        return record.settings | config | {"the number of processes": record.processes}

    old, new, free = facts(before), facts(now), settings_that_are("free")
    differences = [
        f"{name} was {old[name]!r} and is now {value!r}"
        for name, value in new.items()
        if name not in free and old.get(name, value) != value
    ]
    if not differences:
        changed = [
            name for name, digest in now.fingerprints.items() if before.fingerprints.get(name) != digest
        ]
        differences = [f"the images of the {name} have changed" for name in changed if name != "labels"]
    if not differences and before.fingerprints.get("labels") != now.fingerprints.get("labels"):
        differences = ["the labels from --labels have changed"]
    if differences:
        raise CannotResume(
            f"cannot resume: {'; '.join(differences)}. Give the run's own data and settings, which its "
            "run.json lists, or start anew with --overwrite"
        )


def labels_fingerprint(targets: Sequence[Domain]) -> str | None:
    """Of which image has which label, however they were given. None without labels."""
    digest = hashlib.sha256()
    for domain in targets:
        for pixels in domain.images.pixels.each(range(len(domain.order), len(domain.images))):
            digest.update(pixels.tobytes())
    digest.update(np.concatenate([domain.truth() for domain in targets]).astype(np.int64).tobytes())
    return digest.hexdigest() if any(len(domain.answered) for domain in targets) else None
