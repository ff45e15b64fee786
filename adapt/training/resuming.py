"""A resumed run is the run that was begun: with its recipe, its settings and its images."""

from typing import Any

from adapt.config import Settings, settings_that_are, with_current_names
from adapt.errors import InputError
from adapt.runs.folder import Record


def with_its_recipe(given: Settings, record: Record) -> Settings:
    """A run ends with the recipe that it began with, even if a later release has changed that recipe."""
    recorded, fields = with_current_names(record.settings), Settings.model_fields
    restored = {name: recorded.get(name, fields[name].default) for name in settings_that_are("restored")}
    return given.over(restored)


def require_same(before: Record, now: Record) -> None:
    def facts(record: Record) -> dict[str, Any]:
        blueprint = record.blueprint.model_dump(include={"classes", "sources", "targets"})
        return with_current_names(record.settings) | blueprint | {"the number of processes": record.processes}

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
        raise InputError(
            f"cannot resume: {'; '.join(differences)}. Give the run's own data and settings, which its "
            "run.json lists, or start anew with --overwrite"
        )
