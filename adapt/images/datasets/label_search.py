"""Where a path's labels come from: a file of labels, Parquet files with the images inside, or its folders."""

import os
import re
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from adapt.errors import InputError, listed
from adapt.images.datasets.folders import (
    LabelledFolder,
    class_folders,
    examples_only,
    refuse_parts,
    wrapped_classes,
)
from adapt.images.datasets.label_files import LabelFile, has_captions
from adapt.images.datasets.label_sets import LabelSets
from adapt.images.datasets.names import LABEL_FOLDER, name_key, path_parts, wanted_keys
from adapt.images.datasets.readers import LABEL_FILES, is_text_table, read_sheet
from adapt.images.datasets.readers.parquet import holds_images
from adapt.images.datasets.sheet import NoTable
from adapt.images.datasets.sidecars import read_sidecars
from adapt.images.datasets.tables import read_table, table_of
from adapt.images.datasets.tags import mention_blanks
from adapt.images.datasets.tree import Warn, entries_if_any, find_some_images, is_folder, parent_of

LINES_GLANCED_AT = 1000
SMALL_TABLE_BYTES = 4 << 20

_CALLED_LABELS = re.compile(r"(?!.*pred).*(label|annot|truth)", re.IGNORECASE)
_CALLED_AN_EXPORT = re.compile(
    "label|annot|truth|metadata|manifest|export|class|train|project|coco", re.IGNORECASE
)
DEEPEST_SHARD = 2

_NUMBERING = re.compile(r"[_-]?\d+(-of-\d+.*)?$")


def find_labels(
    root: str,
    warn: Warn,
    label_column: str | None,
    classes: Collection[str] = (),
    empty_classes: bool = False,
    to_measure: bool = False,
    multi_label: bool = False,
) -> LabelledFolder | LabelFile:
    """`empty_classes` passes over class folders with no image, as sorting a few images leaves them."""
    multi_label = multi_label or isinstance(classes, LabelSets)
    if os.path.isfile(root):
        _mention_other_shards(Path(root), warn)
        found: LabelledFolder | LabelFile = LabelFile(read_table(Path(root), label_column, multi_label))
    else:
        found = _labels_of_folder(root, warn, label_column, classes, empty_classes, multi_label)
    table = found.table if isinstance(found, LabelFile) else None
    if label_column and table and not (table.is_chosen or table.is_of_a_run):
        warn(f"'{table.path}' has no column '{label_column}', so its only labels are used")
    if isinstance(found, LabelledFolder):
        return found.as_sets() if multi_label else found
    found = found.of_split(to_measure, warn)
    if isinstance(classes, LabelSets):
        mention_blanks(found.table, warn, may_be_most=to_measure)
    return found


def has_table(folder: str) -> bool:
    return bool(_label_files(folder))


def _labels_of_folder(
    root: str,
    warn: Warn,
    label_column: str | None,
    classes: Collection[str],
    empty_classes: bool,
    multi_label: bool,
) -> LabelledFolder | LabelFile:
    search, left_out = None, list[str]()  # those are worth a warning only if the folders are the classes
    try:
        groups = find_some_images(root, warn)
        groups = {name: paths for name, paths in groups.items() if paths or not (name and empty_classes)}
        search = _Search(
            root, [path for paths in groups.values() for path in paths], label_column, multi_label
        )
        groups = examples_only(root, groups, classes, left_out.append)
        folders = class_folders(root, groups)
        refuse_parts(root, groups)
    except InputError:
        if found := (search and search.find()) or _read_shards(root, label_column, multi_label):
            return found
        raise
    try:
        if (found := search.find()) and _wins(found, folders, classes, multi_label):
            return found
        doubt = search.doubt(found, folders)
    except InputError as error:
        doubt = f"since {error}"
    if len(folders.classes) == 1 and (found := _read_shards(root, label_column, multi_label)):
        return found
    if doubt:
        warn(f"the folders in '{root}' are taken for the classes, {doubt}")
    for text in left_out:
        warn(text)
    inner = wrapped_classes(root, groups, classes)
    return (
        _labels_of_folder(inner, warn, label_column, classes, empty_classes, multi_label)
        if inner
        else folders
    )


def _wins(found: LabelFile, folders: LabelledFolder, classes: Collection[str], multi_label: bool) -> bool:
    """Whether by this file the folders are no classes, but for instance sites. `classes` are a model's."""
    if multi_label and not has_captions(found.table, found.labels):
        return True
    if found.table.is_chosen or found.uses_any(folders.classes):
        return found.table.is_chosen or bool(found.table.splits and found.agrees_with(folders))
    if found.table.sidecars and has_captions(found.table, found.labels):
        return False
    if not set(folders.classes) <= set(classes) and (found.uses_any(classes) or len(folders.classes) == 1):
        return True
    if found.agrees_with(folders) or has_captions(found.table, found.labels):
        return False
    # Class folders may come with an export of boxes, which has one category or several in an image.
    are_classes = len(set(found.labels)) > 1 and all(len(row.labels) == 1 for row, _ in found.files)
    is_of_images = found.table.heading == "label" if found.table.sidecars else is_text_table(found.table.path)
    return found.table.says_labels and (are_classes or is_of_images)


@dataclass
class _Search:
    """For the files that label the images of one folder."""

    root: str
    images: list[str]
    label_column: str | None
    multi_label: bool

    def find(self) -> LabelFile | None:
        """The one in the folder. A tool may export the same labels in several formats."""
        found, problems = list[LabelFile](), []
        for path in _label_files(self.root):
            try:
                found += self._read(path)
            except InputError as error:
                problems.append(error)
        if problems and not found:
            raise problems[0]
        if any(_pairs(each) != _pairs(found[0]) for each in found[1:]):
            tables = listed([str(each.table.path) for each in found])
            raise InputError(
                f"it is ambiguous which of {tables} labels '{self.root}'; give that file in its place"
            )
        if not found and (table := read_sidecars(self.root, self.images, self.label_column)):
            return LabelFile(table, self.root, self.images)
        return found[0] if found else None

    def doubt(self, found: LabelFile | None, folders: LabelledFolder) -> str | None:
        """Why the folders may be no classes after all, with the remedy."""
        for each in [found] if found else self._near(folders):
            renames = not (each.uses_any(folders.classes) or all(map(str.isdigit, each.labels)))
            if (renames or not each.agrees_with(folders)) and not has_captions(each.table, each.labels):
                if each.table.sidecars:
                    return (
                        f"though files such as '{each.table.sidecars[0]}' label their images otherwise; to "
                        "use those, put the images and their files into one folder"
                    )
                return (
                    f"though '{each.table.path}' labels their images otherwise; "
                    "to use that file, give it in place of the folder"
                )
            if each.table.splits:
                return f"though '{each.table.path}' holds some images out; give it in place of the folder"
        for path in [] if found else sorted(Path(entry.path) for entry in entries_if_any(self.root)):
            if _CALLED_LABELS.match(path.stem) and path.is_file() and not is_text_table(path):
                return f"though '{path}' may hold labels in a form that is not read; if so, give them as CSV"
        return None

    def _near(self, folders: LabelledFolder) -> Iterator[LabelFile]:
        """The likely files beside the folder, or in its subfolders. They only earn a warning."""
        for place in [parent_of(self.root), *(os.path.join(self.root, name) for name in folders.classes)]:
            for path in _label_files(place):
                is_small_table = is_text_table(path) and path.stat().st_size < SMALL_TABLE_BYTES
                if is_small_table or _CALLED_AN_EXPORT.search(path.stem):
                    with suppress(InputError):
                        yield from self._read(path)

    def _read(self, path: Path) -> list[LabelFile]:
        """Empty unless it labels some of the images."""
        is_called_labels = _CALLED_LABELS.match(path.stem)
        stems = {name_key(path.stem), name_key(Path(path.stem).stem)}
        if stems & self._stems and path.suffix.lower() != ".csv" and not is_called_labels:
            return []  # the boxes or the caption of one image
        if path.suffix.lower() == ".parquet" and holds_images(path):
            return []  # a data set of its own
        try:
            sheet = read_sheet(path)
            if not any(self._is_image(cell) for _, cells in sheet.lines[:LINES_GLANCED_AT] for cell in cells):
                return []
            found = LabelFile(table_of(sheet, self.label_column, self.multi_label), self.root, self.images)
        except NoTable:
            return []
        has_scores = is_text_table(path) and {"predicted", "confidence"} & set(
            map(str.casefold, sheet.header)
        )
        if has_scores and not (found.table.is_chosen or is_called_labels):
            return []  # a model's answers
        return [found] if any(os.path.isfile(file) for _, file in found.files) else []

    def _is_image(self, cell: str) -> bool:
        keys = (key.lstrip("/") for key in wanted_keys(path_parts(cell)[-1]))
        return any(key in self._stems or name_key(os.path.splitext(key)[0]) in self._stems for key in keys)

    @cached_property
    def _stems(self) -> set[str]:
        return {name_key(os.path.splitext(os.path.basename(path))[0]) for path in self.images}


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


def _pairs(found: LabelFile) -> set[tuple[str, str]]:
    return {(os.path.abspath(path), row.label) for row, path in found.files}


def _read_shards(root: str, label_column: str | None, multi_label: bool) -> LabelFile | None:
    """The Parquet files in or below `root` as one table, unless they are of several splits."""
    shards = list(filter(holds_images, _parquet_files(root, DEEPEST_SHARD)))
    if len(splits := sorted(set(map(_pattern, shards)))) > 1:
        example = next((shard for shard in shards if "train" in os.path.relpath(shard, root)), shards[0])
        raise InputError(
            f"'{root}' holds the Parquet files of several splits ({listed(list(map(str, splits)))}); give "
            f"one file, such as '{example}', or a folder that holds the files of one split"
        )
    tables = [read_table(shard, label_column, multi_label) for shard in shards]
    if len(tables) < 2:
        return LabelFile(tables[0]) if tables else None
    rows = enumerate((row for table in tables for row in table.rows), 1)
    return LabelFile(replace(tables[0], path=splits[0], rows=[row._replace(line=n) for n, row in rows]))


def _mention_other_shards(path: Path, warn: Warn) -> None:
    if re.search(r"\d-of-0*([2-9]|[1-9]\d).*\.parquet$", path.name):
        warn(f"'{path}' is one file of several; to use them all, give a folder that holds those of one split")


def _pattern(shard: Path) -> Path:
    return shard.with_name(f"{_NUMBERING.sub('', shard.stem)}*.parquet")


def _parquet_files(folder: str, depth: int) -> list[Path]:
    found = []
    for entry in entries_if_any(folder):
        if is_folder(entry):
            found += _parquet_files(entry.path, depth - 1) if depth else []
        elif entry.name.lower().endswith(".parquet") and os.path.isfile(entry.path):
            found.append(Path(entry.path))
    return sorted(found)
