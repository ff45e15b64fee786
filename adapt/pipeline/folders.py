"""What the folders of a run hold, by path. Of one that is larger than training has use for, a sample."""

import difflib
import hashlib
import heapq
import math
import os
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from adapt.callback import Warnings
from adapt.config import name_domains
from adapt.config.groups import Inputs
from adapt.errors import InputError, listed
from adapt.evaluation.evidence import TestSet, read_test_set
from adapt.images import Header, ImageError, datasets, probe
from adapt.images.datasets.answers import read_answers
from adapt.images.datasets.label_sets import LabelSets, class_shares, classes_for, strata, truth_of
from adapt.images.datasets.labels import class_finder
from adapt.images.datasets.paths import KnownFiles
from adapt.labelling.amendments import corrected_sources, named_on, new_classes, sheets_among
from adapt.nn.classifier import Classifier
from adapt.runs import earlier_releases

HEADERS_READ = 64
IMAGES_PER_CLASS = 60


@dataclass(frozen=True)
class Folders:
    """All labels are positions in `classes`, or the numbers of its sets."""

    sources: dict[str, str]  # name -> folder
    targets: dict[str, str]
    classes: list[str]
    paths: dict[str, list[str]]  # folder -> files
    labels: dict[str, list[int]]  # for the sources
    evaluation: TestSet | None
    warnings: list[str]
    new_classes: list[str]  # the last of `classes`, which only target labels teach
    listed: dict[str, int] = field(default_factory=dict)  # the whole size of each folder that is sampled
    shares: list[float] | None = None  # as in a model's config

    @property
    def multi_label(self) -> bool:
        return isinstance(self.classes, LabelSets)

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
    settings: Inputs,
    classes: list[str] | None = None,
    as_first_release: bool = False,
    has_source: bool = True,
    multi_label: bool | None = None,
) -> Folders:
    """`classes` are those of a run to retarget. `multi_label` is None where the sources are to say."""
    sources, targets = name_domains(settings.source) if has_source else {}, name_domains(settings.target)
    scanner, warn = earlier_releases if as_first_release else datasets, Warnings()
    column, multi_label = settings.label_column, isinstance(classes, LabelSets) if classes else multi_label
    found = {
        folder: datasets.scan_apart(
            folder,
            list(targets.values()),
            scanner.scan_source,
            warn,
            label_column=column,
            multi_label=multi_label,
        )
        for folder in sources.values()
    }
    multi_label = multi_label or any(isinstance(each.classes, LabelSets) for each in found.values())
    classes = classes or sorted({name for each in found.values() for name in each.classes})
    alike = [
        len(names) - len(set(map(str.casefold, names)))
        for names in (classes, *(each.classes for each in found.values()))
    ]
    if found and alike[0] > max(alike[1:]):  # one source may have both A and a
        raise InputError(
            "the sources have classes that differ only in case; spell each class the same in all"
        )
    sheets = sheets_among(settings.labels)
    new = new_classes([*settings.new_classes, *named_on(sheets)], classes)
    if new and multi_label:
        raise InputError(
            f"the class '{new[0]}' cannot be added to a model with several labels an image, since nothing "
            "says which of the source's images have it; label it in a --source, and train anew"
        )
    classes = classes_for(classes + new, multi_label)
    paths = {folder: each.paths for folder, each in found.items()}
    paths |= {folder: scanner.scan_images(folder, warn) for folder in targets.values()}
    labels = {folder: datasets.labels_by_name(each, classes, folder) for folder, each in found.items()}
    paths, labels = corrected_sources(sheets, paths, labels, classes)
    evaluation = read_test_set(settings.eval, classes, warn, column) if settings.eval else None
    if evaluation:
        evaluation.numbers(classes)  # a misspelt class is refused before the work begins
    shares = class_shares(classes, [label for own in labels.values() for label in own])
    return Folders(sources, targets, classes, paths, labels, evaluation, warn, new, shares=shares)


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


def sample_size(settings: Inputs, kind: type[Classifier], classes: int) -> int:
    """0 stands for all the images."""
    if settings.most_images is None:
        return max(kind.usual_images, IMAGES_PER_CLASS * classes)
    if 0 < settings.most_images < 2 * classes:
        raise InputError(f"--most-images is too few for {classes:,} classes; give {2 * classes:,} or more")
    return settings.most_images


def sampled(folders: Folders, size: int, settings: Inputs) -> Folders:
    """By each file's name within its folder, so that a new file pushes out at most one other."""
    paths, labels = dict(folders.paths), dict(folders.labels)
    large = {folder: own for folder, own in paths.items() if 0 < size < len(own)}
    labelled = _labelled(folders, settings) if large.keys() - labels.keys() else set()
    for folder, own in large.items():
        keys = _keys(own, folder, settings.seed)
        if folder in labels:
            rows = of_each_class(keys, truth_of(folders.classes, labels[folder]), size)
            labels[folder] = [labels[folder][row] for row in rows]
        else:
            asked = (
                [row for row, path in enumerate(own) if os.path.abspath(path) in labelled] if labelled else []
            )
            rows = sorted({*_first(range(len(own)), keys, size), *asked})
        paths[folder] = [own[row] for row in rows]
    return replace(
        folders, paths=paths, labels=labels, listed={name: len(own) for name, own in large.items()}
    )


def _keys(paths: list[str], folder: str, seed: int) -> list[bytes]:
    """A table of labels is no folder, and its files go by what tells them apart."""
    start = len(os.path.join(folder, "") if os.path.isdir(folder) else os.path.commonprefix(paths))  # noqa: RUF071
    names = (os.fsencode(f"{seed} {path[start:] or path}".replace(os.sep, "/")) for path in paths)
    return [hashlib.blake2b(name, digest_size=8).digest() for name in names]


def _first(rows: Iterable[int], keys: list[bytes], count: int) -> list[int]:
    return heapq.nsmallest(count, rows, key=keys.__getitem__)


def of_each_class(keys: list[bytes], truth: np.ndarray, size: int) -> list[int]:
    """Rare classes stay whole, and the others share the rest equally."""
    rows_of, chosen = defaultdict(list), list[int]()
    for row, label in enumerate(strata(truth).tolist()):
        rows_of[label].append(row)
    for done, rows in enumerate(sorted(rows_of.values(), key=len)):
        chosen += _first(rows, keys, (size - len(chosen)) // (len(rows_of) - done))
    return sorted(chosen)


def _labelled(folders: Folders, settings: Inputs) -> set[str]:
    """The files that --labels may mean, which are always in the sample. Loading warns of their faults."""
    if not settings.labels:
        return set()
    known = KnownFiles({folder: folders.paths[folder] for folder in folders.targets.values()})
    return {
        os.path.abspath(path)
        for given in settings.labels
        for answer in read_answers(
            given, folders.classes, known, lambda _: None, label_column=settings.label_column
        )
        for path in filter(None, (answer.path, answer.namesake))
    }
