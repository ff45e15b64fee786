"""A table as a source or an evaluation set, and what its labels must be to become a model's classes."""

import os
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from adapt.errors import InputError, listed
from adapt.images.datasets.columns import headed
from adapt.images.datasets.folders import LabelledFolder
from adapt.images.datasets.label_sets import UNKNOWN, LabelSets
from adapt.images.datasets.labels import (
    NO_CLASS,
    NONE_OF_THESE,
    SeveralLabels,
    class_finder,
    confirmed_classes,
    folder_names,
    labelled_rows,
    labels_of_rows,
    means_no_class,
    only_label,
    with_tags_parted,
)
from adapt.images.datasets.names import (
    SPLIT,
    cased_letters,
    file_keys,
    is_address,
    is_upload,
    names_an_image,
    path_in,
    path_parts,
    shared_end,
)
from adapt.images.datasets.paths import locate
from adapt.images.datasets.readers import GUESSED_ENCODING
from adapt.images.datasets.tables import Row, Table
from adapt.images.datasets.tags import (
    mention_blanks,
    numbered_rows,
    numbering,
    shows_several_labels,
    tagged_rows,
)
from adapt.images.datasets.tree import Warn, composed, entries_if_any, is_utf8, named_as_image, path_order

PATHS_COMPARED = 50
CAPTION_HEADINGS = ("(image|alt)?(text|caption|description|prompt|sentence|comment|note)s?",)
NOTE_HEADINGS = (
    "(site|domain|camera|source|location|patient|subject|group|batch|fold|split)(id|name)?",
    "date|time(stamp)?|year|width|height|score|confidence|prob(ability)?",
)
WORDS_OF_A_CLASS, WORDS_OF_A_CAPTION = 2, 4  # on average
FEWEST_LONE_LABELS = 10
LONGEST_LABEL = 1000


@dataclass
class LabelFile:
    table: Table
    folder: str | None = None  # if it was found for a folder, only the rows about that folder count
    images: Sequence[str] = ()  # of that folder
    set_aside: Sequence[Row] = ()  # the rows of other splits

    def of_split(self, to_measure: bool, warn: Warn) -> "LabelFile":
        """Where a column holds rows out, those measure, and only the others teach."""
        table = self.table
        if not table.splits:
            values = {row.cells.get("split", "") for row in table.rows}
            if len(values) > 1 and not any(map(SPLIT.match, values)) and table.heading.casefold() != "split":
                warn(
                    f"all rows of '{table.path}' are used, whatever its column 'split' says; to hold some "
                    "out, write train or test there"
                )
            return self
        heading, meanings = table.splits
        split_of = {row.line: meanings[row.cells.get(heading, "")] for row in table.rows}
        labelled = Counter(split_of[row.line] for row in labelled_rows(table))
        wanted = next(filter(labelled.get, ("test", "val") if to_measure else ("train",)), None)
        if wanted is None or len(labelled) == 1:
            return self
        warn(
            f"by its column '{heading}', '{table.path}' has {labelled[wanted]:,} labelled rows of {wanted}, "
            f"and only those {'are scored' if to_measure else 'teach'}; to use the other "
            f"{labelled.total() - labelled[wanted]:,} too, remove that column"
        )
        rows = [row for row in table.rows if split_of[row.line] == wanted]
        others = [row for row in table.rows if split_of[row.line] != wanted]
        return replace(self, table=replace(table, rows=rows), set_aside=others)

    @cached_property
    def files(self) -> list[tuple[Row, str]]:
        """The labelled rows, each with its path."""
        return self._located(confirmed_classes(labelled_rows(self.table)))

    @cached_property
    def labels(self) -> list[str]:
        return [row.label for row, _ in self.files]

    def with_own_classes(self, warn: Warn, multi_label: bool | None = None) -> LabelledFolder:
        """Missing files stay, for decoding to report. `multi_label` is None where the table is to say."""
        if multi_label:
            return self._with_own_sets(warn)
        doubts: list[str] = []
        try:
            return self._with_one_label_each(doubts.append)
        except SeveralLabels:
            if multi_label is None and shows_several_labels(self.table):
                doubts.clear()
                return self._with_own_sets(warn)
            raise
        finally:
            for text in doubts:
                warn(text)

    def for_a_model(self, classes: list[str], warn: Warn) -> LabelledFolder:
        if isinstance(classes, LabelSets):
            return self._with_sets(classes, warn)
        return self._with_further_classes(classes, warn)

    def _with_sets(self, classes: LabelSets, warn: Warn) -> LabelledFolder:
        """The table's further classes are passed over."""
        rows, known = tagged_rows(self.table, classes), {*classes, *(name + UNKNOWN for name in classes)}
        if self.table.is_of_a_run:  # there, such a name is a slip of the pen
            numbered_rows(self.table, classes)
        if further := sorted({name for row in rows for name in row.labels} - known):
            warn(
                f"'{self.table.path}' has classes that the model lacks, which go unscored: {listed(further)}"
            )
        self._check_files(files := self._located(rows), warn, every=True)
        return self._numbered(files, classes, warn if self.folder else lambda _: None)

    def _with_own_sets(self, warn: Warn) -> LabelledFolder:
        table = self.table
        self._check_files(files := self._located(tagged_rows(table)), warn, every=False)
        tags = [row._replace(labels=(name,)) for row, _ in files for name in row.labels]
        names = {row.label for row in tags}
        classes = sorted(name for name in names if not (name.endswith(UNKNOWN) and name[:-1] in names))
        if not names or (names <= {"0", "1"} and not table.flags):
            raise InputError(
                f"'{table.path}' names no class; give each class a column of 0 and 1 under its name, or list "
                "each image's classes by name"
            )
        for name in (name for name in classes if ";" in name):
            raise InputError(
                f"the class '{name:.100}' in '{table.path}' has a ; which parts labels; rename it"
            )
        if not table.is_chosen and not table.flags:
            _check_column(table, [row.label for row in tags], warn)
        check_class_names(table, tags, classes, warn)
        mention_blanks(table, warn)
        return self._numbered(sorted(files, key=lambda pair: path_order(pair[1])), LabelSets(classes), warn)

    def _numbered(self, files: list[tuple[Row, str]], classes: LabelSets, warn: Warn) -> LabelledFolder:
        """Rows that spell one file in two ways are joined too."""
        rows: dict[str, Row] = {}
        for row, path in files:
            rows[path] = row._replace(labels=rows.get(path, row).labels + row.labels)
        self._mention_left_out(list(rows), warn)
        return LabelledFolder(classes, list(rows), list(map(numbering(self.table, classes), rows.values())))

    def _with_one_label_each(self, warn: Warn) -> LabelledFolder:
        """In the order that class folders would give."""
        self._check_files(self.files, warn, every=False)
        if not self.table.is_chosen:
            _check_column(self.table, self.labels, warn)
        renamed = folder_names(self.table)
        rows = with_tags_parted(self.table, [row for row, _ in self.files], set(self.labels))
        files = [(row, path) for row, (_, path) in zip(rows, self.files, strict=True)]
        names = self._one_label_each(files, lambda row: [composed(renamed.get(n, n)) for n in row.labels])
        classes = sorted(set(names.values()))
        check_class_names(self.table, rows, classes, warn)
        self._mention_left_out(list(names), warn)
        positions = {name: position for position, name in enumerate(classes)}
        paths = sorted(names, key=lambda path: (names[path], path_order(path)))
        return LabelledFolder(classes, paths, [positions[names[path]] for path in paths])

    def _with_further_classes(self, classes: list[str], warn: Warn) -> LabelledFolder:
        """It may name classes beyond these, but on a sheet of ours such a name is a slip of the pen."""
        table, class_named, further = self.table, class_finder(classes), []
        renamed = folder_names(table)
        if all(class_named(name) is None for name in renamed.values()):
            renamed = {}
        is_ours = table.is_of_a_run or table.is_of_disagreements
        rows = [] if is_ours else labelled_rows(table, classes)
        rows = with_tags_parted(table, rows, classes, lambda text: class_named(text) is None)
        for label in dict.fromkeys(only_label(table, row.line, row.labels) for row in rows):
            if class_named(name := renamed.get(label, label)) is None and not means_no_class(name):
                further.append(name)
        return self._with_classes(classes + further, warn)

    def _with_classes(self, classes: list[str], warn: Warn) -> LabelledFolder:
        rows, numbers = labels_of_rows(self.table, classes)
        files, label_of = self._located(rows), dict(zip((row.line for row in rows), numbers, strict=True))
        names = dict(enumerate(classes)) | {NONE_OF_THESE: NO_CLASS}
        self._check_files(files, warn, every=True)
        named = self._one_label_each(files, lambda row: [names[label_of[row.line]]])
        if self.folder:  # a table that is given by name may well be a sample, as check.csv is
            self._mention_left_out(list(named), warn)
        positions = {name: position for position, name in names.items()}
        return LabelledFolder(classes, list(named), [positions[name] for name in named.values()])

    def _located(self, rows: list[Row]) -> list[tuple[Row, str]]:
        paths = locate(self.table.path, [row.written for row in rows], self.folder)
        return [(row, path) for row, path in zip(rows, paths, strict=True) if self.counts(path)]

    def _one_label_each(
        self, files: list[tuple[Row, str]], classes_of: Callable[[Row], list[str]]
    ) -> dict[str, str]:
        """Each path's class. An image has the labels of all the rows that name it."""
        gathered: dict[str, dict[str, int]] = {}  # its labels, each with the line that first gives it
        for row, path in files:
            for name in classes_of(row):
                gathered.setdefault(path, {}).setdefault(name, row.line)
        return {path: only_label(self.table, max(own.values()), list(own)) for path, own in gathered.items()}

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

    def _check_files(self, files: list[tuple[Row, str]], warn: Warn, every: bool) -> None:
        path = self.table.path
        if not files:
            raise InputError(
                f"'{path}' has no labels yet; in the column 'label', write yes or the right class"
            )
        lost = [(row.line, file) for row, file in files if not os.path.isfile(file)]
        if len(lost) > (0 if every else len(files) / 2):
            line, file = lost[0]
            remedy = (
                "nothing is downloaded, so copy the images into the table's folder"
                if is_address(file)
                else "mend the path, or move the table beside its images. "
                "If the letters look wrong, save it as CSV UTF-8"
            )
            raise InputError(f"{self.table.place(line)} names '{file}', which is no file; {remedy}")
        self._mention_guesses([(row.written, file) for row, file in files], warn)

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
        aside = {path_parts(row.written)[-1] for row in self.set_aside}
        others = sorted(set(map(os.path.abspath, [*near, *self.images])) - labelled)
        if others := [path for path in others if aside.isdisjoint(file_keys(os.path.basename(path)))]:
            warn(
                f"'{self.table.path}' has no label for {len(others):,} of the images, which are left "
                f"out: {listed(others, 3)}"
            )


def check_class_names(table: Table, rows: list[Row], classes: list[str], warn: Warn) -> None:
    """`rows` are those that have a label."""
    path = table.path
    for row in {row.label: row for row in reversed(rows)}.values():
        if len(row.label) > LONGEST_LABEL:
            raise InputError(
                f"the label on {table.place(row.line)} is past the limit of {LONGEST_LABEL:,} characters; "
                "shorten it, or name another column with --label-column"
            )
        if "\n" in row.label:
            raise InputError(f"the label on {table.place(row.line)} runs over lines; mend its quotes")
        if re.search(r"[\0-\x08\x0e-\x1f]", row.label):
            raise InputError(f"the label on {table.place(row.line)} has a control character; remove it")
        if not is_utf8(row.label):
            raise InputError(f"{table.place(row.line)} has a label that is not UTF-8; rename it")
    letters = cased_letters(Counter(row.label for row in rows))
    for first, second in _alike(
        sorted(set(classes) - letters), lambda name: re.sub(r"^(\d+)[.,]0+$", r"\1", name)
    ):
        raise InputError(
            f"the labels '{first}' and '{second}' in '{path}' differ only in case or in form; "
            "spell each class in one way, or if they are two classes, let their names differ by more"
        )
    for first, second in _alike(classes, lambda name: re.sub(r"[\s_*'\"-]|\.$", "", name)):
        warn(f"'{first}' and '{second}' in '{path}' are two classes; if they are one, spell them alike")
    if table.encoding == GUESSED_ENCODING and (guessed := [n for n in classes if not n.isascii()]):
        warn(f"'{path}' is not UTF-8; if the classes {listed(guessed)} look wrong, save it as CSV UTF-8")


def has_captions(table: Table, labels: list[str]) -> bool:
    """Whether a column that is not headed as labels holds sentences."""
    if table.says_labels and table.has_header:
        return False
    words = sum(len(label.split()) for label in labels) / len(labels)
    if headed([table.heading], CAPTION_HEADINGS):
        return words > WORDS_OF_A_CLASS or _are_lone(labels)
    return words >= WORDS_OF_A_CAPTION and _are_lone(labels)


def _are_lone(labels: list[str]) -> bool:
    return len(set(labels)) > 0.9 * len(labels)


def _check_column(table: Table, labels: list[str], warn: Warn) -> None:
    """A column that is taken only because there is no other may hold anything."""
    is_guess = not (table.says_labels and table.has_header)
    column = f" in the column '{table.heading}'" if table.heading else ""
    remedy = (
        "add a column 'label' with each image's class, or name the column of the classes with --label-column"
    )
    if has_captions(table, labels):
        raise InputError(
            f"'{table.path}' has captions{column}, such as '{labels[0]:.60}', and no labels; {remedy}"
        )
    if is_guess and all(map(SPLIT.fullmatch, labels)):
        raise InputError(f"'{table.path}' has the splits of a data set{column}, and no labels; {remedy}")
    if is_guess and all(map(names_an_image, labels)):
        raise InputError(f"'{table.path}' has further images{column}, such as masks, and no labels; {remedy}")
    if _are_lone(labels) and len(labels) >= FEWEST_LONE_LABELS:
        warn(f"nearly every image of '{table.path}' has a class to itself; if these are no labels, {remedy}")
    elif is_guess and not table.sidecars and headed([table.heading], CAPTION_HEADINGS + NOTE_HEADINGS):
        warn(f"the values{column} of '{table.path}' are taken for the classes; if they are none, {remedy}")


def _alike(names: list[str], plain: Callable[[str], str]) -> Iterator[tuple[str, str]]:
    first: dict[str, str] = {}
    for name in names:
        if (other := first.setdefault(plain(unicodedata.normalize("NFKC", name).casefold()), name)) != name:
            yield other, name
