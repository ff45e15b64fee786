"""The labelled rows of a table, with their files and their classes."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from functools import cache

from adapt.errors import InputError, listed
from adapt.images.datasets.label_sets import NO_CLASS as NO_CLASS
from adapt.images.datasets.label_sets import NONE_OF_THESE as NONE_OF_THESE
from adapt.images.datasets.label_sets import UNLABELLED as UNLABELLED
from adapt.images.datasets.names import unlabelled_among
from adapt.images.datasets.sheet import labels_in
from adapt.images.datasets.tables import Row, Table
from adapt.images.datasets.tree import composed

CONFIRMATIONS = ("yes", "y", "ok")
# How R, pandas, Excel and databases write an empty cell.
NO_LABEL = ("", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL")


def labels_of_rows(table: Table, classes: Sequence[str]) -> tuple[list[Row], list[int]]:
    class_named = class_finder(classes)
    rows, names = labelled_rows(table, classes), folder_names(table)
    if any(class_named(name) is None for name in names.values()):
        names = {}
    labels = []
    for row in with_tags_parted(table, rows, classes, lambda text: class_named(text) is None):
        text = only_label(table, row.line, row.labels)
        text, where = names.get(text, text), "as its label"
        if class_named(text) is None and text.casefold() in CONFIRMATIONS:
            text, where = row.cells.get("predicted", ""), "in the column 'predicted'"
        if (label := class_named(text)) is None and means_no_class(text):
            label = NONE_OF_THESE
        if label is None:
            raise InputError(
                f"{table.place(row.line)} has '{text:.100}' {where}, which names no class; "
                f"as the label, write '{NO_CLASS}' or one of: {listed(classes, 20)}"
            )
        labels.append(label)
    return rows, labels


def means_no_class(text: str) -> bool:
    return re.sub(r"[\s_-]+", " ", text).casefold() == NO_CLASS.casefold()


def labelled_rows(table: Table, classes: Collection[str] = ()) -> list[Row]:
    blank = {*NO_LABEL, *unlabelled_among({row.label for row in table.rows}, classes)}
    rows = [row for row in _of_a_person(table) if row.label not in blank or row.label in classes]
    if nameless := next((row for row in rows if not row.written), None):
        raise InputError(f"{table.place(nameless.line)} has a label and no file; mend or remove it")
    return rows


def _of_a_person(table: Table) -> list[Row]:
    """In predictions.csv, those that were changed. A spreadsheet changes both cells of the others alike."""
    if not table.is_of_predictions or table.heading.casefold() != "label":
        return table.rows
    if "predicted" not in table.rows[0].cells:
        raise InputError(
            f"'{table.path}' holds a model's answers, and lacks the column 'predicted' that tells which of "
            "them a person has changed; keep only the rows that were checked, and only 'path' and 'label'"
        )
    return [row for row in table.rows if row.cells["label"] != row.cells["predicted"]]


def confirmed_classes(rows: list[Row]) -> list[Row]:
    """With the class in the column `predicted` in place of each yes, unless yes may itself be a class."""
    predicted = {row.cells.get("predicted", "").casefold() for row in rows}
    if not predicted.isdisjoint(("", "no", *CONFIRMATIONS)):
        return rows
    return [
        row._replace(labels=(row.cells["predicted"],)) if row.label.casefold() in CONFIRMATIONS else row
        for row in rows
    ]


def folder_names(table: Table) -> dict[str, str]:
    """Index -> name, for a list of `path index` lines in which each index has a folder to itself."""
    if table.has_header or not all(row.label.isdigit() for row in table.rows):
        return {}
    pairs = {(row.label, ["", *re.split(r"[/\\]", row.written)][-2]) for row in table.rows}
    names = {index: composed(folder) for index, folder in pairs if folder.strip(".")}
    return names if len(set(names.values())) == len(pairs) > 1 else {}


def only_label(table: Table, line: int, labels: Sequence[str]) -> str:
    """The one place where an image with several labels is refused."""
    if len(labels) > 1:
        raise InputError(
            f"{table.place(line)} gives an image several labels ({listed([each[:100] for each in labels])}), "
            "and a model gives each image one; keep one, or join them with _ into the name of one class"
        )
    return labels[0]


def with_tags_parted(
    table: Table, rows: list[Row], classes: Collection[str], may_part: Callable[[str], bool] = bool
) -> list[Row]:
    """Spaces and commas also occur within a name, so they part only classes, or words that act as tags."""
    texts = set(filter(may_part, {row.labels[0] for row in rows if len(row.labels) == 1}))
    known, parted = set(classes), dict[tuple[str, ...], tuple[str, ...]]()
    for separator in ("[;|,+/]", r"\s+"):
        split = {
            text: tuple(part.strip().strip("'\" ") for part in re.split(separator, text.strip("[]{}()")))
            for text in texts
        }
        are_tags = _are_tags(list(split.values()), bool(re.search("(tag|label)s$", table.heading, re.I)))
        for text, parts in split.items():
            is_list = ";" in text or "|" in text or (text[0] + text[-1] == "[]" and "," in text)
            if len(parts) > 1 and all(parts) and (is_list or are_tags or known.issuperset(parts)):
                parted.setdefault((text,), parts)
    return [row._replace(labels=parted[row.labels]) if row.labels in parted else row for row in rows]


def _are_tags(texts: list[tuple[str, ...]], is_headed_so: bool) -> bool:
    """Tags are few, and combine freely. The words of names, as in `red fox`, keep their places."""
    counts, sets = Counter(word for words in texts for word in set(words)), set(map(frozenset, texts))
    shared = {word for word, count in counts.items() if count > 1}
    if len(counts) > len(texts) + is_headed_so or 4 * len(shared) < 3 * len(counts):
        return False
    optional = {word for words in sets for word in words if words - {word} in sets}
    has_stem = len(texts) in counts.values()  # a word in all, as in `sit to stand` or `no left turn`
    if has_stem and not optional:
        return False
    moving = {words[-1] for words in texts} & {word for words in texts for word in words[:-1]}
    return len((optional | moving) & shared) > (0 if is_headed_so and not has_stem else 1)


def class_finder(classes: Sequence[str]) -> Callable[[str], int | None]:
    """Spreadsheets change case, and rewrite 007 as 7. Either is accepted where only one class fits."""
    spellings: list[Callable[[str], object]] = [str, str.casefold, _as_number, _without_brackets]

    @cache
    def class_named(text: str) -> int | None:
        for spelling in spellings:
            wanted = spelling(composed(text))
            fitting = [number for number, name in enumerate(classes) if spelling(name.strip()) == wanted]
            if len(fitting) == 1:
                return fitting[0]
        return None

    return class_named


def _without_brackets(text: str) -> str:
    """An earlier release took a list of one label for the name of a class."""
    return "|".join(labels_in(text)).strip("[]")


def _as_number(text: str) -> float | str:
    try:
        return float(text.replace(",", "."))
    except ValueError:
        return text
