"""A table as a source or an evaluation set."""

import os
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property

from adapt.errors import InputError, listed
from adapt.images.datasets.class_names import check_class_names
from adapt.images.datasets.columns import several_labels
from adapt.images.datasets.folders import LabelledFolder
from adapt.images.datasets.labels import (
    NO_CLASS,
    NONE_OF_THESE,
    class_finder,
    confirmed_classes,
    folder_names,
    labelled_rows,
    match_labels,
    means_no_class,
    refuse_several,
)
from adapt.images.datasets.locating import locate
from adapt.images.datasets.names import is_address, is_upload, path_in, path_parts, shared_end
from adapt.images.datasets.tables import Row, Table
from adapt.images.datasets.walking import Warn, composed, entries_if_any, named_as_image, path_order

PATHS_COMPARED = 50


@dataclass
class LabelFile:
    table: Table
    folder: str | None = None  # if it was found for a folder, only the rows about that folder count
    images: Sequence[str] = ()  # of that folder

    @cached_property
    def files(self) -> list[tuple[Row, str]]:
        """The labelled rows, each with its path."""
        rows = confirmed_classes(labelled_rows(self.table))
        paths = locate(self.table.path, [row.written for row in rows], self.folder)
        return [(row, path) for row, path in zip(rows, paths, strict=True) if self.counts(path)]

    @cached_property
    def labels(self) -> list[str]:
        return [row.label for row, _ in self.files]

    def with_own_classes(self, warn: Warn) -> LabelledFolder:
        """In the order that class folders would give. Missing files stay, for decoding to report."""
        self._require_files([(row.line, path) for row, path in self.files], every=False)
        renamed, names = folder_names(self.table), dict[str, str]()
        for row, path in self.files:
            name = composed(renamed.get(row.label, row.label))
            if names.setdefault(path, name) != name:
                raise several_labels(self.table.path, row.line, [names[path], name])
        classes = sorted(set(names.values()))
        check_class_names(self.table, [row for row, _ in self.files], classes, warn)
        self._mention_guesses([(row.written, path) for row, path in self.files], warn)
        self._mention_left_out(list(names), warn)
        positions = {name: position for position, name in enumerate(classes)}
        paths = sorted(names, key=lambda path: (names[path], path_order(path)))
        return LabelledFolder(classes, paths, [positions[names[path]] for path in paths])

    def with_classes(self, classes: list[str], warn: Warn) -> LabelledFolder:
        rows = [row for row in match_labels(self.table, classes, self.folder) if self.counts(row.path)]
        self._require_files([(row.line, row.path) for row in rows], every=True)
        labels: dict[str, int] = {}
        for row in rows:
            if labels.setdefault(row.path, row.label) != row.label:
                names = dict(enumerate(classes)) | {NONE_OF_THESE: NO_CLASS}
                raise several_labels(self.table.path, row.line, [names[labels[row.path]], names[row.label]])
        self._mention_guesses([(row.written, row.path) for row in rows], warn)
        if self.folder:  # a table that is given by name may well be a sample, as check.csv is
            self._mention_left_out(list(labels), warn)
        return LabelledFolder(classes, list(labels), list(labels.values()))

    def with_further_classes(self, classes: list[str], warn: Warn) -> LabelledFolder:
        """It may name classes beyond these, but on a sheet of ours such a name is a slip of the pen."""
        table, class_named, further = self.table, class_finder(classes), []
        renamed = folder_names(table)
        if all(class_named(name) is None for name in renamed.values()):
            renamed = {}
        is_ours = table.is_of_a_run or table.is_of_disagreements
        for row in {row.label: row for row in labelled_rows(table, classes) if not is_ours}.values():
            name = renamed.get(row.label, row.label)
            if class_named(name) is None and not means_no_class(name):
                refuse_several(table, row, classes)
                further.append(name)
        return self.with_classes(classes + further, warn)

    def agrees_with(self, folders: LabelledFolder) -> bool:
        """Whether it groups the images as their folders do, by whatever names."""
        labels = dict(zip(map(os.path.abspath, folders.paths), folders.labels, strict=True))
        pairs = {(row.label, labels.get(os.path.abspath(path))) for row, path in self.files}
        pairs = {pair for pair in pairs if pair[1] is not None}
        return len(pairs) == len({label for label, _ in pairs}) == len({folder for _, folder in pairs})

    def uses_any(self, classes: Collection[str]) -> bool:
        return not set(map(str.casefold, classes)).isdisjoint(map(str.casefold, self.labels))

    def counts(self, path: str) -> bool:
        if self.folder is None:
            return True
        return os.path.abspath(path).startswith(os.path.join(os.path.abspath(self.folder), ""))

    def _require_files(self, files: list[tuple[int, str]], every: bool) -> None:
        path = self.table.path
        if not files:
            raise InputError(
                f"'{path}' has no labels yet; in the column 'label', write yes or the right class"
            )
        lost = [(line, file) for line, file in files if not os.path.isfile(file)]
        if len(lost) > (0 if every else len(files) / 2):
            line, file = lost[0]
            remedy = (
                "nothing is downloaded, so copy the images into the table's folder"
                if is_address(file)
                else "mend the path, or move the table beside its images. "
                "If the letters look wrong, save it as CSV UTF-8"
            )
            raise InputError(f"{self.table.place(line)} names '{file}', which is no file; {remedy}")

    def _mention_guesses(self, files: list[tuple[str, str]], warn: Warn) -> None:
        """A file in a folder of another name than the table says may be a mere namesake."""
        home = self.table.path.parent
        for written, path in files[:: max(1, len(files) // PATHS_COMPARED)]:
            *folders, name = path_parts(written)
            if is_upload(name) or not os.path.isfile(path) or os.path.exists(home / path_in(written)):
                continue
            folders = folders[1:] if is_address(written) else folders  # a bucket or a host is no folder
            own = [part for part in path_parts(os.path.relpath(path, home))[:-1] if part != os.pardir]
            if shared_end(folders, own) < min(len(folders), len(own)):
                warn(
                    f"the files of '{self.table.path}' are found by the ends of their paths, so "
                    f"'{written}' is taken to be '{path}'; if it is another image, mend the paths"
                )
                return

    def _mention_left_out(self, paths: list[str], warn: Warn) -> None:
        folders = {os.path.dirname(path) or os.curdir for path in paths}
        near = [
            entry.path for each in folders for entry in entries_if_any(each) if named_as_image(entry.name)
        ]
        labelled = set(map(os.path.abspath, paths))
        if others := sorted(set(map(os.path.abspath, [*near, *self.images])) - labelled):
            warn(
                f"'{self.table.path}' has no label for {len(others):,} of the images, which are left "
                f"out: {listed(others, 3)}"
            )
