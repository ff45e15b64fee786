"""What a folder of images must look like, with or without labels, and what to say when it does not."""

import os
import re
from dataclasses import dataclass
from pathlib import Path

from adapt.errors import InputError, listed
from adapt.images.formats import FORMAT_NAMES
from adapt.images.walking import composed, find_images

Folder = str | os.PathLike[str]

_SPLIT = re.compile(r"train(ing)?|val(id(ation)?)?|dev|eval|test(ing)?", re.IGNORECASE)


@dataclass(frozen=True)
class LabelledFolder:
    """`paths[i]` shows `classes[labels[i]]`. The class names are composed (NFC) and sorted."""

    classes: list[str]
    paths: list[str]
    labels: list[int]


def scan_images(folder: Folder) -> list[str]:
    """Every image in a tree, in an order that depends only on their names. None is decoded."""
    return [path for paths in _find_some_images(os.fspath(folder)).values() for path in paths]


def scan_labelled(folder: Folder) -> LabelledFolder:
    """The images of a folder that holds one folder per class."""
    root = os.fspath(folder)
    groups = _find_some_images(root)
    loose = groups.pop("")
    _refuse_splits(root, groups)
    _refuse_unlabelled(root, loose, groups)
    _check_names(root, list(groups))
    if empty := [name for name, paths in groups.items() if not paths]:
        raise InputError(
            f"'{root}' has class folders with no images of their own: {listed(empty)}; "
            "add images to them or remove them"
        )
    return LabelledFolder(
        classes=[composed(name) for name in groups],
        paths=[path for paths in groups.values() for path in paths],
        labels=[label for label, paths in enumerate(groups.values()) for _ in paths],
    )


def scan_source(folder: Folder) -> LabelledFolder:
    """Like `scan_labelled`, for a folder to train on."""
    found = scan_labelled(folder)
    if len(found.classes) < 2:
        raise InputError(
            f"'{os.fspath(folder)}' has only one class, '{found.classes[0]}', and training needs at least "
            "two; add a folder for each class, or give the folder that directly holds the class folders"
        )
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
    raise InputError(
        f"{cause}; keep the labelled and the unlabelled images in separate folders, side by side"
    )


def _holds(outer: str, inner: str) -> bool:
    if not (os.path.exists(outer) and os.path.exists(inner)):
        return False  # scanning has the better message for this
    real = Path(os.path.realpath(inner))
    # By identity, since on macOS and Windows two spellings can name one folder.
    return any(folder.samefile(outer) for folder in (real, *real.parents))


def _find_some_images(root: str) -> dict[str, list[str]]:
    groups = find_images(root)
    if not any(groups.values()):
        raise InputError(f"the folder '{root}' holds no images; give one with any of {FORMAT_NAMES}")
    return groups


def _refuse_splits(root: str, groups: dict[str, list[str]]) -> None:
    if splits := _find_splits(root, groups):
        example = next((name for name in splits if "train" in name.lower()), splits[0])
        raise InputError(
            f"'{root}' holds the splits of a data set ({listed(splits)}), not classes; "
            f"give one split, such as '{os.path.join(root, example)}'"
        )


def _find_splits(root: str, groups: dict[str, list[str]]) -> list[str]:
    """Takes more than one telling word, since "train" is a real class among vehicles."""
    if len(plain := [name for name in groups if _SPLIT.fullmatch(name)]) > 1:
        return plain
    if len(groups) > 1:  # such as seg_train and seg_test
        return list(groups) if len({_SPLIT.sub("/", name) for name in groups}) == 1 else []
    parents = {os.path.dirname(path) for name in plain for path in groups[name]}
    return [name for name in plain if len(parents) > 1 and os.path.join(root, name) not in parents]


def _refuse_unlabelled(root: str, loose: list[str], groups: dict[str, list[str]]) -> None:
    if not any(groups.values()):
        raise InputError(
            f"'{root}' holds images but no class folders with images; put each image in a folder "
            f"named after its class, such as '{os.path.join(root, 'cat', os.path.basename(loose[0]))}'"
        )
    if loose:
        names = [os.path.basename(path) for path in loose]
        raise InputError(
            f"'{root}' has images outside its class folders: {listed(names)}; "
            "move each into the folder of its class, or elsewhere"
        )


def _check_names(root: str, names: list[str]) -> None:
    spellings: dict[str, str] = {}
    for name in names:
        # Bytes that are not UTF-8 arrive as surrogates, which no model file or JSON answer can hold.
        if any("\ud800" <= letter <= "\udfff" for letter in name):
            raise InputError(f"the class folder {name!a} in '{root}' has a name that is not UTF-8; rename it")
        first = spellings.setdefault(composed(composed(name).casefold()), name)
        if first != name:
            difference = "Unicode composition" if composed(first) == composed(name) else "case"
            raise InputError(
                f"the classes '{first}' and '{name}' in '{root}' differ only in {difference}; "
                "merge the two folders or rename one"
            )
