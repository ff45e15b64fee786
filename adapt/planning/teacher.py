"""A finished run as the teacher of a network that trains."""

import os

from adapt.config import Settings
from adapt.errors import InputError, listed
from adapt.planning.folders import Folders
from adapt.runs.folder import RunFolder
from adapt.runs.run import Run, load_run


def with_teachers_labels(given: Settings) -> dict[str, list[str]]:
    """Any change to the settings. Where the teacher's files of labels have moved, the user's own serve."""
    carried = RunFolder(given.teacher).read_record().settings.get("labels", []) if given.teacher else []
    if not given.labels and (lost := [path for path in carried if not os.path.exists(path)]):
        raise InputError(
            f"the teacher '{given.teacher}' learnt from the labels in {listed(lost)}, which cannot be found "
            "from here; give them with --labels"
        )
    labels = {os.path.realpath(path): path for path in [*filter(os.path.exists, carried), *given.labels]}
    return {"labels": list(labels.values())} if carried else {}


def open_teacher(settings: Settings, folders: Folders) -> Run | None:
    if (path := settings.teacher) is None:
        return None
    if path.resolve() == settings.out.resolve():
        raise InputError("--out is the teacher itself, which would be lost; give another folder")
    teacher = load_run(path)
    if others := sorted(set(teacher.classes) ^ set(folders.classes)):
        raise InputError(
            f"the teacher '{path}' and the source differ in the classes {listed(others)}; give the source "
            "that the teacher learnt from, or train a teacher on this one"
        )
    known = teacher.record.config.targets
    if len(known) > 1 and (unknown := [name for name in folders.targets if name not in known]):
        raise InputError(
            f"the teacher '{path}' has several targets, and none is called {listed(unknown)}; give each "
            f"--target as NAME=DIR, with a name from {listed(known)}"
        )
    return teacher
