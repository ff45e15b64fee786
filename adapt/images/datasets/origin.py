"""Decide where a path's labels come from: from a file of labels, or from the names of its folders."""

import os
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

from adapt.errors import InputError
from adapt.images.datasets.class_names import has_captions
from adapt.images.datasets.discovery import LabelSearch
from adapt.images.datasets.folders import LabelledFolder, class_folders, refuse_parts, wrapped_classes
from adapt.images.datasets.label_files import LabelFile
from adapt.images.datasets.readers import is_text_table
from adapt.images.datasets.shards import mention_other_shards, read_shards
from adapt.images.datasets.strays import without_strays
from adapt.images.datasets.tables import read_table
from adapt.images.datasets.walking import Warn, find_some_images


def find_labels(
    root: str,
    warn: Warn,
    label_column: str | None,
    classes: Collection[str] = (),
    empty_classes: bool = False,
) -> LabelledFolder | LabelFile:
    """`empty_classes` passes over class folders with no image, as sorting a few images leaves them."""
    if os.path.isfile(root):
        mention_other_shards(Path(root), warn)
        found: LabelledFolder | LabelFile = LabelFile(read_table(Path(root), label_column))
    else:
        found = _FolderReader(warn, label_column, classes, empty_classes).read(root)
    if (
        label_column
        and isinstance(found, LabelFile)
        and not (found.table.is_chosen or found.table.is_of_a_run)
    ):
        warn(f"'{found.table.path}' has no column '{label_column}', so its only labels are used")
    return found


@dataclass
class _FolderReader:
    warn: Warn
    label_column: str | None
    classes: Collection[str]  # of the model, if there is one
    empty_classes: bool

    def read(self, root: str) -> LabelledFolder | LabelFile:
        try:
            groups = find_some_images(root, self.warn)
        except InputError:
            if packed := self._packed(root):
                return packed
            raise
        groups = {name: paths for name, paths in groups.items() if paths or not (name and self.empty_classes)}
        search = LabelSearch(
            root, [path for paths in groups.values() for path in paths], self.label_column, self.warn
        )
        strays: list[str] = []  # worth a warning only if the folders are the classes
        groups = without_strays(root, groups, self.classes, strays.append)
        try:
            by_folder = class_folders(root, groups)
            refuse_parts(root, groups)
        except InputError:
            if found := search.find(beside=True) or self._packed(root):
                return found
            raise
        if found := self._overruling(search, by_folder):
            return found
        if len(by_folder.classes) == 1 and (found := self._packed(root)):
            return found
        for text in strays:
            self.warn(text)
        inner = wrapped_classes(root, groups, self.classes)
        return self.read(inner) if inner else by_folder

    def _packed(self, root: str) -> LabelFile | None:
        table = read_shards(root, self.label_column)
        return LabelFile(table) if table else None

    def _overruling(self, search: LabelSearch, by_folder: LabelledFolder) -> LabelFile | None:
        """A file of labels by which the folders are no classes, but for instance sites."""
        root, is_lone = search.root, len(by_folder.classes) == 1
        wrapper = by_folder.classes[0] if is_lone and by_folder.classes[0] not in self.classes else None
        try:
            found = search.find(beside=is_lone, inner=wrapper)
        except InputError as error:
            self.warn(f"the folders in '{root}' are taken for the classes, since {error}")
            return None
        if found and (found.table.is_chosen or self._wins(found, by_folder)):
            return found
        if doubt := _doubt(search, found, by_folder):
            self.warn(f"the folders in '{root}' are taken for the classes, though {doubt}")
        return None

    def _wins(self, found: LabelFile, by_folder: LabelledFolder) -> bool:
        if found.uses_any(by_folder.classes):
            return False
        is_of_model = found.uses_any(self.classes)
        folders_fit = set(by_folder.classes) <= set(self.classes)
        if not folders_fit and (is_of_model or len(by_folder.classes) == 1):
            return True
        if found.agrees_with(by_folder) or has_captions(found.table, found.labels):
            return False
        # Class folders may come with an export of boxes, which has one category or several in an image.
        are_classes = len(set(found.labels)) > 1 and not any(label.startswith("[") for label in found.labels)
        return found.table.says_labels and (are_classes or is_of_model or is_text_table(found.table.path))


def _doubt(search: LabelSearch, found: LabelFile | None, by_folder: LabelledFolder) -> str | None:
    """Why the folders may be no classes after all, with the remedy."""
    near = (each for each in search.near(by_folder.classes) if each.table.says_labels)
    for each in [found] if found else near:
        shares_names = each.uses_any(by_folder.classes)
        if has_captions(each.table, each.labels) or (shares_names and not found):
            continue
        renames = not (shares_names or all(map(str.isdigit, each.labels)))
        if renames or not each.agrees_with(by_folder):
            return (
                f"'{each.table.path}' labels their images otherwise; "
                "to use that file, give it in place of the folder"
            )
    if not found and (path := search.unread()):
        return f"'{path}' may hold labels in a form that is not read; if so, save them as CSV, and give that"
    return None
