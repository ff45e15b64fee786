"""Decide where a path's labels come from: from a file of labels, or from the names of its folders."""

import os
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

from adapt.datasets.discovery import LabelSearch
from adapt.datasets.folders import LabelledFolder, class_folders, refuse_parts, wrapped_classes
from adapt.datasets.label_files import LabelFile
from adapt.datasets.readers import is_text_table
from adapt.datasets.shards import mention_other_shards, read_shards
from adapt.datasets.strays import without_strays
from adapt.datasets.tables import read_table
from adapt.datasets.walking import Warn, find_some_images
from adapt.errors import InputError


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
        try:
            found = search.find(beside=is_lone)
        except InputError as error:
            self.warn(f"the folders in '{root}' are taken for the classes, since {error}")
            return None
        if found and (found.table.is_chosen or self._wins(found, by_folder)):
            return found
        near = search.near(by_folder.classes)
        rivals = (each for each in near if each.table.says_labels and not each.uses_any(by_folder.classes))
        if other := next(
            (each for each in ([found] if found else rivals) if not each.agrees_with(by_folder)), None
        ):
            self.warn(
                f"the folders in '{root}' are taken for the classes, though '{other.table.path}' labels "
                "their images otherwise; to use that file, give it in place of the folder"
            )
        return None

    def _wins(self, found: LabelFile, by_folder: LabelledFolder) -> bool:
        if found.agrees_with(by_folder) or found.uses_any(by_folder.classes):
            return False
        if len(by_folder.classes) == 1:
            return True
        # Class folders may come with an export of boxes, which has one category or several in an image.
        labels = {row.label for row, _ in found.files}
        are_classes = len(labels) > 1 and not any(label.startswith("[") for label in labels)
        is_of_model = found.uses_any(list(self.classes))
        return found.table.says_labels and (are_classes or is_of_model or is_text_table(found.table.path))
