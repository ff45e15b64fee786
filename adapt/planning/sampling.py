"""A run takes a seeded sample of a folder that is larger than training has use for."""

import hashlib
import heapq
import os
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace

from adapt.config import Settings
from adapt.datasets.answers import read_answers
from adapt.datasets.locating import KnownFiles
from adapt.errors import InputError
from adapt.nn.classifier import Classifier
from adapt.planning.folders import Folders

IMAGES_PER_CLASS = 60


def sample_size(settings: Settings, kind: type[Classifier], classes: int) -> int:
    """0 stands for all the images."""
    if settings.most_images is None:
        return max(kind.usual_images, IMAGES_PER_CLASS * classes)
    if 0 < settings.most_images < 2 * classes:
        raise InputError(f"--most-images is too few for {classes:,} classes; give {2 * classes:,} or more")
    return settings.most_images


def sampled(folders: Folders, size: int, settings: Settings) -> Folders:
    """By each file's name within its folder, so that a new file pushes out at most one other."""
    paths, labels = dict(folders.paths), dict(folders.labels)
    large = {folder: own for folder, own in paths.items() if 0 < size < len(own)}
    labelled = _labelled(folders, settings) if large.keys() - labels.keys() else set()
    for folder, own in large.items():
        keys = _keys(own, folder, settings.seed)
        if folder in labels:
            rows = _of_each_class(keys, labels[folder], size)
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


def _of_each_class(keys: list[bytes], labels: list[int], size: int) -> list[int]:
    """Rare classes stay whole, and the others share the rest equally."""
    rows_of, chosen = defaultdict(list), list[int]()
    for row, label in enumerate(labels):
        rows_of[label].append(row)
    for done, rows in enumerate(sorted(rows_of.values(), key=len)):
        chosen += _first(rows, keys, (size - len(chosen)) // (len(rows_of) - done))
    return sorted(chosen)


def _labelled(folders: Folders, settings: Settings) -> set[str]:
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
