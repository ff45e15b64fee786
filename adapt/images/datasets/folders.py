"""Class folders: what they must look like, and which of their images are no examples of a class."""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator
from dataclasses import dataclass

from adapt.errors import InputError, listed
from adapt.files import sha256_of
from adapt.images.datasets.label_sets import LabelSets
from adapt.images.datasets.labels import means_no_class
from adapt.images.datasets.names import IMAGE_FOLDER, MASK_FOLDER, SPLIT, cased_letters, unlabelled_among
from adapt.images.datasets.tree import Warn, composed, is_utf8

Groups = dict[str, list[str]]  # the name of a folder in the root, or "" for the root itself -> its images

_LONGER_SPLIT = re.compile(rf"({SPLIT.pattern})[ _-]?(set|data|images?|imgs?)?[ _-]?\d*", re.IGNORECASE)
_FOLD = re.compile(r"((.*[ _-])?(fold|split|shard|chunk)|.*images[ _-]?(part)?)[ _-]?\d+", re.IGNORECASE)
# What people divide a class by, and would not call a class.
_OCCASION = re.compile(
    rf"{_LONGER_SPLIT.pattern}|{_FOLD.pattern}|(19|20)\d\d([ _.-]?\d\d){{0,2}}|(batch|day|session)[ _-]?\d+",
    re.IGNORECASE,
)
_MARK = r"(masks?|seg(mentation)?|gt|ground[ _-]?truth|labels?|anno(tation)?)"
_MASK_NAME = re.compile(rf"(\.(png|jpe?g|tiff?|bmp))?([ _.-]{_MARK}|mask)([ _-]?\d+)?$|^{_MARK}[ _-]")
_MASKS_OF_FOLDER = re.compile(r"[ _-](masks|gt|ground[ _-]?truth)$")
_HINT = re.compile("mask|seg|anno|label|gt|truth")


@dataclass(frozen=True)
class LabelledFolder:
    """`paths[i]` shows `classes[labels[i]]`. The class names are composed (NFC) and sorted.

    Where an image may have several labels, `classes` are `LabelSets`, and `labels` the numbers of its sets.
    """

    classes: list[str]
    paths: list[str]
    labels: list[int]

    def as_sets(self) -> "LabelledFolder":
        """Of class folders. An image has the class of each folder that holds a copy of it, by its name."""
        sets, namesakes = LabelSets(n for n in self.classes if not means_no_class(n)), dict[object, str]()
        counts, present = Counter(map(os.path.basename, self.paths)), dict[str, list[str]]()
        for path, label in zip(self.paths, self.labels, strict=True):
            name = os.path.basename(path)
            first = namesakes.setdefault((name, counts[name] > 1 and sha256_of(path)), path)
            present.setdefault(first, []).append(self.classes[label])
        return LabelledFolder(sets, list(present), list(map(sets.number, present.values())))


def class_folders(root: str, found: Groups) -> LabelledFolder:
    loose, groups = found[""], {name: paths for name, paths in found.items() if name}
    if splits := _find_splits(root, groups):
        raise _splits_error(root, splits)
    _refuse_unlabelled(root, loose, groups)
    letters = cased_letters({name: len(paths) for name, paths in groups.items()})
    _check_names(root, [name for name in groups if name not in letters])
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


def refuse_parts(root: str, found: Groups) -> None:
    """Refuse folders that pass for classes, and that by their names or their shape are something else."""
    groups = {name: paths for name, paths in found.items() if name}
    if len(splits := [name for name in groups if _LONGER_SPLIT.fullmatch(name)]) > 1:
        raise _splits_error(root, splits)
    inner = {name: _subfolders(os.path.join(root, name), paths) for name, paths in groups.items()}
    nested = [name for name in groups if inner[name]]
    if len(nested) > max(1, len(groups) / 2):
        common, every = (join(*(inner[name] for name in nested)) for join in (set.intersection, set.union))
        if len(common) >= max(2, len(every) / 2) and not all(map(_OCCASION.fullmatch, common)):
            raise InputError(
                f"the folders {listed(nested)} in '{root}' hold the same subfolders "
                f"({listed(sorted(common))}), so they look like splits, folds or domains, not classes; give "
                f"one of them, such as '{os.path.join(root, nested[0])}', or each as a source. If they are "
                "the classes, give a CSV file with the columns path and label"
            )
    if len(groups) > 1 and all(map(_FOLD.fullmatch, groups)):
        raise InputError(
            f"'{root}' holds the folds or parts of a data set ({listed(list(groups))}), not classes; give a "
            "folder that holds a folder for each class, or a CSV file with the columns path and label"
        )


def wrapped_classes(root: str, found: Groups, classes: Collection[str]) -> str | None:
    """The folder such as `images` that is all that `root` holds, if it holds only further folders."""
    name, *others = filter(None, found)
    if others or name in classes or not IMAGE_FOLDER.fullmatch(name):
        return None
    return folder if _subfolders(folder := os.path.join(root, name), found[name]) else None


def _subfolders(folder: str, paths: list[str]) -> set[str]:
    """Those that hold the images, unless some lie in the folder itself. Office-31's are a level further."""
    inside = defaultdict(list)
    for path in paths:
        name, deeper, _ = path[len(folder) + 1 :].partition(os.sep)
        if not deeper:
            return set()
        inside[name].append(path)
    further: set[str] = set()
    if len(inside) == 1 or all(map(SPLIT.fullmatch, inside)):
        further = further.union(*(_subfolders(os.path.join(folder, name), inside[name]) for name in inside))
    return further or set(map(str.casefold, inside))


def _splits_error(root: str, splits: list[str]) -> InputError:
    example = next((name for name in splits if "train" in name.lower()), splits[0])
    return InputError(
        f"'{root}' holds the splits of a data set ({listed(splits)}), not classes; "
        f"give one split, such as '{os.path.join(root, example)}'"
    )


def _find_splits(root: str, groups: Groups) -> list[str]:
    """Takes more than one telling word, since "train" is a real class among vehicles."""
    if len(plain := [name for name in groups if SPLIT.fullmatch(name)]) > 1:
        return plain
    if len(groups) > 1:  # such as seg_train and seg_test
        return list(groups) if len({SPLIT.sub("/", name) for name in groups}) == 1 else []
    parents = {os.path.dirname(path) for name in plain for path in groups[name]}
    return [name for name in plain if len(parents) > 1 and os.path.join(root, name) not in parents]


def _refuse_unlabelled(root: str, loose: list[str], groups: Groups) -> None:
    if not any(groups.values()):
        example = os.path.basename(loose[0]) if loose else "1.jpg"
        raise InputError(
            f"'{root}' holds images but no class folders with images; put each image in a folder "
            f"named after its class, such as '{os.path.join(root, 'cat', example)}', "
            "or give a CSV file with the columns path and label"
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
        if not is_utf8(name):
            raise InputError(f"the class folder {name!a} in '{root}' has a name that is not UTF-8; rename it")
        first = spellings.setdefault(composed(composed(name).casefold()), name)
        if first != name:
            difference = "Unicode composition" if composed(first) == composed(name) else "case"
            raise InputError(
                f"the classes '{first}' and '{name}' in '{root}' differ only in {difference}; "
                "merge the two folders or rename one"
            )


def examples_only(root: str, groups: Groups, classes: Collection[str], warn: Warn) -> Groups:
    """Without masks, and without folders of unlabelled images. One that is named in `classes` stays."""
    if masks := find_masks(root, [path for paths in groups.values() for path in paths]):
        warn(
            f"{len(masks):,} files in '{root}' are named as masks of other images, and are left out: "
            f"{listed(sorted(masks), 3)}; to use them, list the images in a CSV file"
        )
        kept = {name: [path for path in paths if path not in masks] for name, paths in groups.items()}
        groups = {name: paths for name, paths in kept.items() if paths or not (name and groups[name])}
    unlabelled = unlabelled_among(groups, classes)
    for name in filter(groups.get, unlabelled):
        warn(
            f"the images in '{os.path.join(root, name)}' have no label, and are left out "
            f"({len(groups[name]):,} in all); if that folder is a class, rename it"
        )
    return {name: paths for name, paths in groups.items() if name not in unlabelled}


def find_masks(root: str, images: list[str]) -> set[str]:
    """The files whose name or folder says that they are masks, and whose image is there too."""
    start = len(os.path.join(root, ""))
    stems = {path: os.path.splitext(path[start:])[0].casefold() for path in images}
    known = set(stems.values())
    names = {name for stem in known for name in stem.split(os.sep)[:-1]}
    image_folders = list(filter(IMAGE_FOLDER.fullmatch, names))
    return _masks_of_all_classes(stems) | {
        path
        for path, stem in stems.items()
        if _HINT.search(stem)
        and any(each != stem and each in known for each in _originals(stem, image_folders))
    }


def _masks_of_all_classes(stems: dict[str, str]) -> set[str]:
    """Those in one flat folder beside the class folders, each named as just one of their images."""
    masks, owners = {}, defaultdict(list)
    for path, stem in stems.items():
        folder, _, name = stem.partition(os.sep)
        if MASK_FOLDER.fullmatch(folder):
            masks[path] = _MASK_NAME.sub("", name)
        elif name:
            owners[name].append(folder)
    owned = {path: owners[name][0] for path, name in masks.items() if len(owners[name]) == 1}
    return set(owned) if len(set(owned.values())) > 1 and 2 * len(owned) > len(masks) else set()


def _originals(stem: str, image_folders: list[str]) -> Iterator[str]:
    """Where the image would be, if `stem` were the path of a mask."""
    *folders, name = stem.split(os.sep)
    places = [] if "mask" in "".join(folders) else [folders]  # the class may be of people who wear one
    for depth, folder in enumerate(folders):
        others = [*image_folders, ""] if MASK_FOLDER.fullmatch(folder) else [_MASKS_OF_FOLDER.sub("", folder)]
        places += [[*folders[:depth], other, *folders[depth + 1 :]] for other in others if other != folder]
    names = [name, _MASK_NAME.sub("", name), *(re.sub("mask", word, name) for word in ("image", "img"))]
    return (os.path.join(*place, each) for place in places for each in names)
