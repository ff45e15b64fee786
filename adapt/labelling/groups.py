"""--groups: which target images show one patient, part or video, as the user says."""

import os
from pathlib import Path

import numpy as np

from adapt.config.groups import Inputs
from adapt.errors import InputError, listed
from adapt.labelling.matching import Target


def named_groups(target: Target, settings: Inputs) -> np.ndarray:
    """A number for each image. One that has no name is a group of its own."""
    names = _names(target, settings.groups) if settings.groups else {}
    first: dict[object, int] = {}
    return np.array([first.setdefault(names.get(row) or row, row) for row in range(len(target.images))])


def _names(target: Target, key: str) -> dict[int, str]:
    folder = target.images.folder
    if key.isdecimal():
        own = target.images.paths[: len(target.digests)]
        parents = [Path(os.path.relpath(path, folder)).parent.parts for path in own]
        if not 0 < int(key) <= (deepest := max(map(len, parents))):
            raise InputError(
                f"--groups names folder level {key}, and '{folder}' has {deepest} levels of folders; 1 means "
                "the folders directly under it"
            )
        return {row: "/".join(parts[: int(key)]) for row, parts in enumerate(parents)}
    columns = sorted({name for cells in target.cells.values() for name in cells})
    if columns and key.casefold() not in columns:
        raise InputError(
            f"--groups names the column '{key}', which no table in --labels has; add it, or choose from "
            f"{listed(columns, 20)}"
        )
    return {row: cells.get(key.casefold(), "").casefold() for row, cells in target.cells.items()}
