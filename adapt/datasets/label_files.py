"""A table as a source or an evaluation set, and the search for one in or beside a folder of images."""

import os
import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from adapt.datasets.cells import GUESSED_ENCODING, WORKBOOKS, first_words
from adapt.datasets.columns import NoTable, several_labels
from adapt.datasets.folders import LabelledFolder
from adapt.datasets.labels import (
    NO_CLASS,
    NONE_OF_THESE,
    folder_names,
    labelled_rows,
    match_labels,
    refuse_several,
)
from adapt.datasets.locating import locate, name_key
from adapt.datasets.tables import Row, Table, read_table
from adapt.datasets.walking import Warn, composed, entries_if_any, is_utf8, named_as_image, path_order
from adapt.errors import InputError, listed

TABLES = (".csv", ".tsv", ".txt", ".tab", ".lst")


@dataclass
class LabelFile:
    table: Table
    folder: str | None = None  # if it was found for a folder, only the rows about that folder count
    images: Sequence[str] = ()  # of that folder

    @cached_property
    def files(self) -> list[tuple[Row, str]]:
        """The labelled rows, each with its path."""
        rows = labelled_rows(self.table)
        paths = locate(self.table.path, [row.written for row in rows], self.folder)
        return [(row, path) for row, path in zip(rows, paths, strict=True) if self.counts(path)]

    def with_own_classes(self, warn: Warn) -> LabelledFolder:
        """In the order that class folders would give. Missing files stay, for decoding to report."""
        self._require_files([(row.line, path) for row, path in self.files], every=False)
        renamed, names = folder_names(self.table), dict[str, str]()
        for row, path in self.files:
            name = composed(renamed.get(row.label, row.label))
            if names.setdefault(path, name) != name:
                raise several_labels(self.table.path, row.line, [names[path], name])
        classes = sorted(set(names.values()))
        self._check_names(classes, warn)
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
        if self.folder:  # a table that is given by name may well be a sample, as check.csv is
            self._mention_left_out(list(labels), warn)
        return LabelledFolder(classes, list(labels), list(labels.values()))

    def agrees_with(self, folders: LabelledFolder) -> bool:
        """Whether it groups the images as their folders do, by whatever names."""
        labels = dict(zip(map(os.path.abspath, folders.paths), folders.labels, strict=True))
        pairs = {(row.label, labels.get(os.path.abspath(path))) for row, path in self.files}
        pairs = {pair for pair in pairs if pair[1] is not None}
        return len(pairs) == len({label for label, _ in pairs}) == len({folder for _, folder in pairs})

    def uses_any(self, classes: list[str]) -> bool:
        return not {name.casefold() for name in classes}.isdisjoint(
            row.label.casefold() for row, _ in self.files
        )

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
            raise InputError(
                f"line {lost[0][0]} of '{path}' names '{lost[0][1]}', which is no file; mend the path, or "
                "move the table beside its images. If the letters look wrong, save it as CSV UTF-8"
            )

    def _check_names(self, classes: list[str], warn: Warn) -> None:
        path = self.table.path
        for row in {row.label: row for row, _ in reversed(self.files)}.values():
            refuse_several(self.table, row, classes)
            if "\n" in row.label:
                raise InputError(f"the label on line {row.line} of '{path}' runs over lines; mend its quotes")
            if not is_utf8(row.label):
                raise InputError(f"line {row.line} of '{path}' has a label that is not UTF-8; rename it")
        for first, second in _alike(classes, lambda name: re.sub(r"^(\d+)[.,]0+$", r"\1", name)):
            raise InputError(
                f"the labels '{first}' and '{second}' in '{path}' differ only in case or in form; "
                "spell each class in one way"
            )
        for first, second in _alike(classes, lambda name: re.sub(r"[\s_*'\"-]|\.$", "", name)):
            warn(f"'{first}' and '{second}' in '{path}' are two classes; if they are one, spell them alike")
        if self.table.encoding == GUESSED_ENCODING and (guessed := [n for n in classes if not n.isascii()]):
            warn(f"'{path}' is not UTF-8; if the classes {listed(guessed)} look wrong, save it as CSV UTF-8")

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


def _alike(names: list[str], simplified: Callable[[str], str]) -> Iterator[tuple[str, str]]:
    first: dict[str, str] = {}
    for name in names:
        if (
            other := first.setdefault(simplified(unicodedata.normalize("NFKC", name).casefold()), name)
        ) != name:
            yield other, name


def find_label_file(root: str, images: Sequence[str], beside: bool) -> LabelFile | None:
    """The one table in `root`, or else beside it, that labels some of its images."""
    stems = {name_key(os.path.splitext(os.path.basename(path))[0]) for path in images}
    places = [root, os.path.normpath(os.path.join(root, os.pardir))] if beside else [root]
    for place in places:
        found, problems = [], []
        for entry in sorted(entries_if_any(place), key=lambda entry: entry.name):
            name = entry.name.lower()
            if "submission" in name or not name.endswith(TABLES) or stems.isdisjoint(_stems_in(entry.path)):
                continue
            try:
                candidate = LabelFile(read_table(Path(entry.path)), root, images)
                if _labels_some(candidate):
                    found.append(candidate)
            except NoTable:
                continue
            except InputError as error:
                problems.append(error)
        if len(found) > 1:
            tables = listed([str(each.table.path) for each in found])
            raise InputError(
                f"it is ambiguous which of {tables} labels '{root}'; give that file in its place"
            )
        if found:
            return found[0]
        if problems:
            raise problems[0]
    if beside and (books := [each for each in entries_if_any(root) if each.name.lower().endswith(WORKBOOKS)]):
        read_table(Path(books[0].path))  # which says how to save it
    return None


def has_table(folder: str) -> bool:
    return any(entry.name.lower().endswith(TABLES) for entry in entries_if_any(folder))


def _stems_in(table: str) -> set[str]:
    """A glance at its top, so that the many files that have nothing to do with the images are not read."""
    names = (re.split(r"[/\\]", word)[-1] for word in first_words(Path(table)))
    return {name_key(stem) for name in names for stem in (name, os.path.splitext(name)[0])}


def _labels_some(candidate: LabelFile) -> bool:
    rows = candidate.table.rows
    if rows and {"predicted", "confidence"} & rows[0].cells.keys():
        return False  # a model's answers
    return any(os.path.isfile(path) for _, path in candidate.files)
