"""The labels that score a model, by name, and the images that may not score it."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from adapt.comparison.models import Answers
from adapt.comparison.sheet import is_disagreement_sheet
from adapt.datasets import scan_images
from adapt.datasets.discovery import has_table
from adapt.datasets.label_files import LabelFile
from adapt.datasets.labels import (
    NO_CLASS,
    NONE_OF_THESE,
    class_finder,
    folder_names,
    labelled_rows,
    means_no_class,
    refuse_several,
)
from adapt.datasets.origin import find_labels
from adapt.datasets.tables import Table
from adapt.datasets.walking import Warn
from adapt.errors import InputError, listed


class Labels(NamedTuple):
    by_path: dict[str, str]
    of_no_class: int  # how many more images are "None of these"
    table: Table | None


def has_labels(images: Path, classes: list[str]) -> bool:
    """A table, or a folder with one, or with any folder that is named after a class."""
    if not images.is_dir() or has_table(str(images)):
        return True
    folders = {os.path.dirname(path) for path in scan_images(images, lambda _: None)}
    names = {name for folder in folders for name in Path(folder).relative_to(images).parts}
    return any(number is not None for number in map(class_finder(classes), names))


def read_labels(images: Path, classes: list[str], warn: Warn, label_column: str | None) -> Labels:
    """They may name further classes, which every answer gets wrong."""
    found, table = find_labels(str(images), warn, label_column, classes), None
    if isinstance(found, LabelFile):
        table = found.table
        found = found.with_classes(classes + _further_classes(table, classes), warn)
    class_named = class_finder(classes)
    names = {NONE_OF_THESE: NO_CLASS} | {
        label: name if (number := class_named(name)) is None else classes[number]
        for label, name in enumerate(found.classes)
    }
    names = {label: name for label, name in names.items() if name in classes or not means_no_class(name)}
    by_path = {path: names[own] for path, own in zip(found.paths, found.labels, strict=True) if own in names}
    if not by_path:
        raise InputError(f"every image of '{images}' is '{NO_CLASS}'; give some of the model's classes")
    if (own := set(by_path.values())).isdisjoint(classes):
        raise InputError(
            f"'{images}' has only classes that the model lacks, such as '{min(own)}'; rename them. "
            f"The model's classes are: {listed(classes, 20)}"
        )
    if others := len(found.paths) - len(by_path):
        warn(f"{others:,} of the images of '{images}' are '{NO_CLASS}', and are not scored")
    return Labels(by_path, others, table)


def fair_paths(folder: str, answers: Sequence[Answers], warn: Warn) -> list[str]:
    """Those that every model has read, and whose labels none has learnt from."""
    paths = [path for path in answers[0].by_path if all(path in each.by_path for each in answers)]
    labelled = {path for each in answers for path in each.labelled}.intersection(paths)
    copies = {path for each in answers for path in each.of_source}.intersection(paths) - labelled
    if len(labelled) == len(paths):
        raise InputError(
            f"the run was given the label of every image of '{folder}', so none can score it; give "
            "other images, or read measured_accuracy in its summary.json"
        )
    if len(labelled | copies) == len(paths):  # someone may well want to know how it does on its source
        warn(f"the images of '{folder}' are those of the source, so their score says nothing of the target")
        copies = set()
    for left, why in (
        (labelled, "the run was given their labels"),
        (copies, "they are copies of source images"),
    ):
        if left:
            warn(f"{len(left):,} of the {len(paths):,} images of '{folder}' are not scored, since {why}")
    return [path for path in paths if path not in labelled and path not in copies]


def _further_classes(table: Table, classes: list[str]) -> list[str]:
    """None in a sheet that a run has written, where a name that fits no class is a slip of the pen."""
    if table.is_of_a_run or is_disagreement_sheet(table):
        return []
    class_named, further, renamed = class_finder(classes), [], folder_names(table)
    if all(class_named(name) is None for name in renamed.values()):
        renamed = {}
    for row in {row.label: row for row in labelled_rows(table, classes)}.values():
        name = renamed.get(row.label, row.label)
        if class_named(name) is None and not means_no_class(name):
            refuse_several(table, row, classes)
            further.append(name)
    return further
