"""Images among class folders that are no examples of a class: masks, and those that have no label yet."""

import os
import re
from collections import defaultdict
from collections.abc import Collection, Iterator

from adapt.errors import listed
from adapt.images.datasets.folders import Groups
from adapt.images.datasets.names import IMAGE_FOLDER, MASK_FOLDER, unlabelled_among
from adapt.images.datasets.walking import Warn

_MARK = r"(masks?|seg(mentation)?|gt|ground[ _-]?truth|labels?|anno(tation)?)"
_MASK_NAME = re.compile(rf"(\.(png|jpe?g|tiff?|bmp))?([ _.-]{_MARK}|mask)([ _-]?\d+)?$|^{_MARK}[ _-]")
_MASKS_OF_FOLDER = re.compile(r"[ _-](masks|gt|ground[ _-]?truth)$")
_HINT = re.compile("mask|seg|anno|label|gt|truth")


def without_strays(root: str, groups: Groups, classes: Collection[str], warn: Warn) -> Groups:
    """A folder that is named as one of a model's `classes` stays."""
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
