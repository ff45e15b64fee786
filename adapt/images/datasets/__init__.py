"""From what the user names, a folder or a file of labels, to a list of images. None is decoded."""

import gc
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from adapt.errors import InputError, listed
from adapt.images.datasets.folders import LabelledFolder, find_masks
from adapt.images.datasets.label_files import LabelFile
from adapt.images.datasets.label_search import find_labels, has_table
from adapt.images.datasets.label_sets import LabelSets, class_counts, label_text
from adapt.images.datasets.labels import NO_CLASS, NONE_OF_THESE, class_finder, means_no_class
from adapt.images.datasets.names import doubtful_classes
from adapt.images.datasets.sheet import from_spreadsheet_text, spreadsheet_text
from adapt.images.datasets.tree import Warn, find_some_images, print_warning

__all__ = ["LabelledFolder", "from_spreadsheet_text", "spreadsheet_text"]
__all__ += ["check_apart", "labels_by_name", "scan_apart", "scan_images", "scan_labelled", "scan_source"]
__all__ += ["texts_by_path"]

Folder = str | os.PathLike[str]

KEEP_APART = "keep the labelled and the unlabelled images in separate folders, side by side"


def scan_images(folder: Folder, warn: Warn = print_warning) -> list[str]:
    """Every image in a tree, in an order that depends only on their names."""
    root = os.fspath(folder)
    images = [path for paths in find_some_images(root, warn).values() for path in paths]
    if masks := sorted(find_masks(root, images)):
        warn(
            f"{len(masks):,} files in '{root}' are named as masks of other images: {listed(masks, 3)}; "
            "if they are masks, move them away"
        )
    return images


@contextmanager
def _without_garbage_collection() -> Iterator[None]:
    """A long table's rows hold no cycles, and looking for some again and again would only slow it down."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@_without_garbage_collection()
def scan_labelled(
    folder: Folder,
    warn: Warn = print_warning,
    *,
    label_column: str | None = None,
    multi_label: bool | None = None,
) -> LabelledFolder:
    """The images of a folder with one folder per class, of a table of labels, or of a folder with a table."""
    found = find_labels(os.fspath(folder), warn, label_column, multi_label=bool(multi_label))
    return found.with_own_classes(warn, multi_label) if isinstance(found, LabelFile) else found


def scan_source(
    folder: Folder,
    warn: Warn = print_warning,
    *,
    label_column: str | None = None,
    multi_label: bool | None = None,
) -> LabelledFolder:
    """Like `scan_labelled`, for images to train on."""
    found = scan_labelled(folder, warn, label_column=label_column, multi_label=multi_label)
    for name in doubtful_classes(found.classes):
        warn(f"'{name}' in '{folder}' is taken for a class; if it means 'no label', take its images out")
    if len(found.classes) < 2:
        raise InputError(
            f"'{os.fspath(folder)}' has only one class, '{found.classes[0]}', and training needs at least "
            "two; add images of another class, or give the folder that directly holds the class folders"
        )
    return found


def labels_by_name(found: LabelledFolder, classes: list[str], folder: Folder) -> list[int]:
    """A folder's labels as positions in `classes`, or NONE_OF_THESE, or as numbers of its sets."""
    if unknown := [name for name in found.classes if name not in classes and not means_no_class(name)]:
        raise InputError(
            f"'{folder}' has the class '{unknown[0]}', which the model lacks; rename or remove that folder. "
            f"The model's classes are: {listed(classes, 20)}"
        )
    if isinstance(classes, LabelSets):
        numbers = {label: classes.number_from(found.classes, label) for label in dict.fromkeys(found.labels)}
        return [numbers[label] for label in found.labels]
    positions = [classes.index(name) if name in classes else NONE_OF_THESE for name in found.classes]
    return [positions[label] for label in found.labels]


def texts_by_path(found: LabelledFolder, classes: list[str], folder: Folder) -> dict[str, str]:
    """Each image's labels, as a model with these classes spells them. One label may be a further class."""
    class_named = class_finder(classes)
    if isinstance(classes, LabelSets):
        numbers = {label: classes.number_from(found.classes, label) for label in dict.fromkeys(found.labels)}
        names = {label: label_text(classes, number) for label, number in numbers.items()}
        is_known = bool(class_counts(classes, list(numbers.values())).any())
    else:
        names = {NONE_OF_THESE: NO_CLASS} | {
            label: (NO_CLASS if means_no_class(name) else name)
            if (own := class_named(name)) is None
            else classes[own]
            for label, name in enumerate(found.classes)
        }
        is_known = any(names[label] in classes for label in set(found.labels))
    if not is_known:
        example = min(label_text(found.classes, label) for label in set(found.labels))
        raise InputError(
            f"'{folder}' has only classes that the model lacks, such as '{example}'; rename them, or give "
            f"other images. The model's classes are: {listed(classes, 20)}"
        )
    return {path: names[label] for path, label in zip(found.paths, found.labels, strict=True)}


def scan_apart(
    source: str,
    targets: list[str],
    scan: Callable[..., LabelledFolder],
    warn: Warn,
    **options: Any,
) -> LabelledFolder:
    """Scan a source that shares no image with a target. By a table, it may name those of one subfolder."""
    try:
        found = scan(source, warn, **options)
    except InputError:
        for target in targets:
            if os.path.isdir(source) and not has_table(source):
                check_apart(source, target)  # which is then the cause
        raise
    for target in targets:
        if not any(_holds(target, folder or os.curdir) for folder in set(map(os.path.dirname, found.paths))):
            continue
        if os.path.isfile(source):
            raise InputError(
                f"the target '{target}' holds images that '{source}' labels, so the two would be mixed; "
                f"{KEEP_APART}"
            )
        check_apart(source, target)
    return found


def check_apart(source: Folder, target: Folder) -> None:
    """Refuse a source and a target of which one holds the other."""
    source, target = os.fspath(source), os.fspath(target)
    in_source, in_target = _holds(source, target), _holds(target, source)
    if in_source and in_target:
        cause = f"the source '{source}' and the target '{target}' are the same folder"
    elif in_source:
        cause = f"the target '{target}' is inside the source '{source}', so its images would get labels"
    elif in_target:
        cause = f"the source '{source}' is inside the target '{target}', so the two would be mixed"
    else:
        return
    raise InputError(f"{cause}; {KEEP_APART}")


def _holds(outer: str, inner: str) -> bool:
    if not (os.path.exists(outer) and os.path.exists(inner)):
        return False  # scanning has the better message for this
    real = Path(os.path.realpath(inner))
    # By identity, since on macOS and Windows two spellings can name one folder.
    return any(folder.samefile(outer) for folder in (real, *real.parents))
