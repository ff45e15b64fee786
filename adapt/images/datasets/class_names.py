"""Check that the labels of a table are fit to be a new model's classes."""

import re
import unicodedata
from collections.abc import Callable, Iterator

from adapt.errors import InputError, listed
from adapt.images.datasets.columns import headed
from adapt.images.datasets.labels import refuse_several
from adapt.images.datasets.names import SPLIT, names_an_image
from adapt.images.datasets.readers.text import GUESSED_ENCODING
from adapt.images.datasets.tables import Row, Table
from adapt.images.datasets.walking import Warn, is_utf8

CAPTION_HEADINGS = ("(image|alt)?(text|caption|description|prompt|sentence|comment|note)s?",)
NOTE_HEADINGS = (
    "(site|domain|camera|source|location|patient|subject|group|batch|fold|split)(id|name)?",
    "date|time(stamp)?|year|width|height|score|confidence|prob(ability)?",
)
WORDS_OF_A_CLASS, WORDS_OF_A_CAPTION = 2, 4  # on average
FEWEST_LONE_LABELS = 10


def check_class_names(table: Table, rows: list[Row], classes: list[str], warn: Warn) -> None:
    """`rows` are those that have a label."""
    path = table.path
    if not table.is_chosen:
        _check_column(table, [row.label for row in rows], warn)
    for row in {row.label: row for row in reversed(rows)}.values():
        refuse_several(table, row, classes)
        if "\n" in row.label:
            raise InputError(f"the label on {table.place(row.line)} runs over lines; mend its quotes")
        if re.search(r"[\0-\x08\x0e-\x1f]", row.label):
            raise InputError(f"the label on {table.place(row.line)} has a control character; remove it")
        if not is_utf8(row.label):
            raise InputError(f"{table.place(row.line)} has a label that is not UTF-8; rename it")
    for first, second in _alike(classes, lambda name: re.sub(r"^(\d+)[.,]0+$", r"\1", name)):
        raise InputError(
            f"the labels '{first}' and '{second}' in '{path}' differ only in case or in form; "
            "spell each class in one way"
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
    elif is_guess and headed([table.heading], CAPTION_HEADINGS + NOTE_HEADINGS):
        warn(f"the values{column} of '{table.path}' are taken for the classes; if they are none, {remedy}")


def _alike(names: list[str], simplified: Callable[[str], str]) -> Iterator[tuple[str, str]]:
    first: dict[str, str] = {}
    for name in names:
        if (
            other := first.setdefault(simplified(unicodedata.normalize("NFKC", name).casefold()), name)
        ) != name:
            yield other, name
