"""What the folders of a run hold, by path."""

import difflib
import math
from collections.abc import Sequence
from dataclasses import dataclass, field

from adapt.callback import Warnings
from adapt.config import Settings, name_domains
from adapt.datasets import first_release, scanning
from adapt.datasets.labels import class_finder
from adapt.errors import InputError, listed
from adapt.evaluation.evidence import TestSet, read_test_set
from adapt.images import Header, ImageError, probe
from adapt.labelling.amendments import corrected_sources, named_on, new_classes, sheets_among

HEADERS_READ = 64


@dataclass(frozen=True)
class Folders:
    """All labels are positions in `classes`."""

    sources: dict[str, str]  # name -> folder
    targets: dict[str, str]
    classes: list[str]
    paths: dict[str, list[str]]  # folder -> files
    labels: dict[str, list[int]]  # for the sources
    evaluation: TestSet | None
    warnings: list[str]
    new_classes: list[str]  # the last of `classes`, which only target labels teach
    listed: dict[str, int] = field(default_factory=dict)  # the whole size of each folder that is sampled

    @property
    def sizes(self) -> list[int]:
        return [len(paths) for paths in self.paths.values()]

    def present(self, stated: Sequence[str]) -> list[str]:
        """The classes of --target-classes, if any are stated. A new class is always among them."""
        return classes_named([*stated, *self.new_classes] if stated else [], self.classes)

    def headers(self, side: dict[str, str]) -> list[Header]:
        """Of some images of each of those domains."""
        return [header for folder in side.values() for header in _some_headers(self.paths[folder])]


def scan_folders(
    settings: Settings,
    classes: list[str] | None = None,
    as_first_release: bool = False,
    has_source: bool = True,
) -> Folders:
    """`classes` are those of a run to retarget."""
    sources, targets = name_domains(settings.source) if has_source else {}, name_domains(settings.target)
    scanner, warn = first_release if as_first_release else scanning, Warnings()
    column = settings.label_column
    found = {
        folder: scanning.scan_apart(
            folder, list(targets.values()), scanner.scan_source, warn, label_column=column
        )
        for folder in sources.values()
    }
    classes = classes or sorted({name for each in found.values() for name in each.classes})
    if len({name.casefold() for name in classes}) < len(classes):
        raise InputError(
            "the sources have classes that differ only in case; spell each class the same in all"
        )
    sheets = sheets_among(settings.labels)
    new = new_classes([*settings.new_classes, *named_on(sheets)], classes)
    classes = classes + new
    paths = {folder: each.paths for folder, each in found.items()}
    paths |= {folder: scanner.scan_images(folder, warn) for folder in targets.values()}
    labels = {folder: scanning.labels_by_name(each, classes, folder) for folder, each in found.items()}
    paths, labels = corrected_sources(sheets, paths, labels, classes)
    evaluation = read_test_set(settings.eval, classes, warn, column) if settings.eval else None
    if evaluation:
        evaluation.numbers(classes)  # a misspelt class is refused before the work begins
    return Folders(sources, targets, classes, paths, labels, evaluation, warn, new)


def classes_named(names: Sequence[str], classes: list[str]) -> list[str]:
    """Those of --target-classes, in the model's own spelling and order."""
    found, class_named = set(), class_finder(classes)
    for name in names:
        if (number := class_named(name)) is None:
            close = difflib.get_close_matches(name, classes, n=1)
            guess = f"did you mean '{close[0]}'? " if close else ""
            raise InputError(
                f"--target-classes has '{name}', which is no class of the source; {guess}"
                f"Give names with spaces between them, from: {listed(classes, 20)}"
            )
        found.add(number)
    return [classes[number] for number in sorted(found)]


def _some_headers(paths: list[str]) -> list[Header]:
    headers = []
    for path in paths[:: math.ceil(len(paths) / HEADERS_READ)]:
        try:
            headers.append(probe(path))
        except ImageError:
            continue  # reported when the images are read
    return headers
