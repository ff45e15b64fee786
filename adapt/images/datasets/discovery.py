"""Look for the file that labels a folder's images, in that folder or beside it."""

import os
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from adapt.errors import InputError, listed
from adapt.images.datasets.label_files import LabelFile
from adapt.images.datasets.names import LABEL_FOLDER, name_key, path_parts, wanted_keys
from adapt.images.datasets.readers import LABEL_FILES, is_text_table, read_sheet
from adapt.images.datasets.readers.parquet import holds_images
from adapt.images.datasets.readers.text import first_words
from adapt.images.datasets.sheet import NoTable
from adapt.images.datasets.tables import table_of
from adapt.images.datasets.walking import Warn, entries_if_any, is_folder, parent_of

LINES_GLANCED_AT = 1000

_EXPORT_NAME = re.compile("metadata|manifest|export|class|train|project|coco")


@dataclass
class LabelSearch:
    root: str
    images: list[str]
    label_column: str | None
    warn: Warn

    def find(self, beside: bool, inner: str | None = None) -> LabelFile | None:
        """The one file that labels some of the images: in the folder, else beside it, else in `inner`."""
        problems: dict[Path, InputError] = {}
        places = [self.root, parent_of(self.root)] if beside else [self.root]
        for place in [*places, os.path.join(self.root, inner)] if inner else places:
            found = []
            for path in _label_files(place):
                try:
                    found += self._read(path)
                except InputError as error:
                    problems[path] = error
            if found:
                return self._one_of(found)
            if any(map(is_text_table, problems)):
                break  # it names the images, so it is the one that was meant
        if problems:
            raise problems[next(filter(is_text_table, problems), next(iter(problems)))]
        return None

    def near(self, folders: Iterable[str]) -> Iterator[LabelFile]:
        """The likely files beside the folder, or in its `folders`. They only earn a warning."""
        paths = [
            path for path in _label_files(parent_of(self.root)) if is_text_table(path) or _may_be_export(path)
        ]
        for name in folders:
            paths += filter(_may_be_export, _label_files(os.path.join(self.root, name)))
        for path in paths:
            with suppress(InputError):
                yield from self._read(path)

    def unread(self) -> Path | None:
        """A file in the folder that is called labels and names some of the images, in whatever form."""
        for path in sorted(Path(entry.path) for entry in entries_if_any(self.root)):
            if _is_called_labels(path) and not is_text_table(path):
                words = (word for cell in first_words(path) for word in re.split(r"[\s:']+", cell))
                if self._names_some(word for word in words if not word.isdigit()):
                    return path
        return None

    def _read(self, path: Path) -> list[LabelFile]:
        """Empty unless it labels some of the images. A glance spares us the files that name none."""
        if is_text_table(path):
            if not self._names_some(set(first_words(path))):
                return []
        elif name_key(path.stem) in self._stems or (path.suffix.lower() == ".parquet" and holds_images(path)):
            return []  # the boxes of one image, or a data set of its own
        try:
            sheet = read_sheet(path)
            top = (cell for _, cells in sheet.lines[:LINES_GLANCED_AT] for cell in cells)
            if not (is_text_table(path) or self._names_some(top)):
                return []
            found = LabelFile(table_of(sheet, self.label_column), self.root, self.images)
        except NoTable:
            return []
        rows = found.table.rows
        has_scores = rows and {"predicted", "confidence"} & rows[0].cells.keys()
        is_meant = _is_called_labels(path) if is_text_table(path) else _may_be_export(path)
        if has_scores and not (found.table.is_chosen or is_meant):
            return []  # a model's answers
        return [found] if any(os.path.isfile(file) for _, file in found.files) else []

    def _names_some(self, words: Iterable[str]) -> bool:
        keys = (key.lstrip("/") for word in words for key in wanted_keys(path_parts(word)[-1]))
        return any(key in self._stems or name_key(os.path.splitext(key)[0]) in self._stems for key in keys)

    def _one_of(self, found: list[LabelFile]) -> LabelFile:
        """A tool may export the same labels in several formats, and a CSV file may be made from an export."""
        first, *others = sorted(found, key=lambda each: not is_text_table(each.table.path))
        rivals = [each.table.path for each in others if _pairs(each) != _pairs(first)]
        if rivals and (not is_text_table(first.table.path) or any(map(is_text_table, rivals))):
            tables = listed([str(each.table.path) for each in found])
            raise InputError(
                f"it is ambiguous which of {tables} labels '{self.root}'; give that file in its place"
            )
        if rivals:
            self.warn(
                f"'{first.table.path}' is used, though '{rivals[0]}' labels the images otherwise; "
                "to use that file, give it in place of the folder"
            )
        return first

    @cached_property
    def _stems(self) -> set[str]:
        return {name_key(os.path.splitext(os.path.basename(path))[0]) for path in self.images}


def has_table(folder: str) -> bool:
    return bool(_label_files(folder))


def _label_files(folder: str) -> list[Path]:
    """Also those in a subfolder such as COCO's `annotations`. Excel's lock files start with ~$."""
    entries = entries_if_any(folder)
    inner = [entry.path for entry in entries if LABEL_FOLDER.fullmatch(entry.name) and is_folder(entry)]
    # There, a .txt file holds the boxes of one image, or lists one domain of several.
    exports = [each for path in inner for each in entries_if_any(path) if not each.name.endswith(".txt")]
    return sorted(
        Path(entry.path)
        for entry in entries + exports
        if (name := entry.name.lower()).endswith(LABEL_FILES)
        if "submission" not in name and not name.startswith("~$") and os.path.isfile(entry.path)
    )


def _is_called_labels(path: Path) -> bool:
    return bool(re.match(r"(?!.*pred).*(label|annot|truth)", path.stem.lower()))


def _may_be_export(path: Path) -> bool:
    return _is_called_labels(path) or bool(_EXPORT_NAME.search(path.stem.lower()))


def _pairs(found: LabelFile) -> set[tuple[str, str]]:
    return {(os.path.abspath(path), row.label) for row, path in found.files}
