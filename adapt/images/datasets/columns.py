"""Which column of a table names the files, and which give their labels."""

import re
from typing import NamedTuple

from adapt.errors import InputError, listed
from adapt.images.datasets.names import names_an_image, simplified
from adapt.images.datasets.sheet import NoTable, Sheet, label_lists, place
from adapt.images.datasets.splits import splits_in

# Headings without their case and punctuation. An earlier pattern wins over a later one.
PATH_HEADINGS = (
    "path",
    "(file|image|img|rel(ative)?|full)paths?",
    "(image|img)?file(name)?s?|fname|(image|img|photo|picture)(name)?s?",
    "(image|img|file|photo)id",
    "id(code)?|name",
    "(image|img|file)?ur[il]",
)
LABEL_HEADINGS = ("label", "labels|(label|class|category)name", "class(es)?|category|target")
# These may also be classes in a one-hot table, so they count only where there is none.
RARER_LABEL_HEADINGS = (
    "(true|gold|gt|actual|groundtruth|image|class|target|finding)(label|class)s?",
    "groundtruth|truth|gt|ytrue|choices?|categories",
    "(label|class|category)(id|idx|index|no|num(ber)?)|cls|classification|annotation",
)
# Often the label, but also a note on images whose folders are their classes.
SUBJECT_HEADINGS = ("species|breed|diagnosis|dx|disease|defect(type|class)?|tags?",)
PREDICTION_HEADINGS = (
    "(.*pred(icted|ictions?|s)?|top1|model(output|answer))(label|class|category)?(name|id)?",
)
LABEL_STUDIO_HEADINGS = ("id|annotationid|annotator|createdat|updatedat|leadtime|agreement",)
# How R, pandas, Excel and databases write an empty cell.
NO_LABEL = ("", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL")
LINES_LOOKED_AT = 100
LEAST_TICKED = 0.8  # of the lines of a one-hot table in which a class is named like a column of labels

_TICKED = re.compile(r"1([.,]0*)?(e\+?0+)?|true", re.I)
_FLAG = re.compile(rf"{_TICKED.pattern}|0([.,]0*)?(e\+?0+)?|false|(?-i:{'|'.join(NO_LABEL)})", re.I)


class Labels(NamedTuple):
    lists: list[tuple[str, ...]]  # one for each line
    heading: str = ""
    says_labels: bool = True
    is_chosen: bool = False
    flags: tuple[str, ...] = ()  # the headings of the columns of 0 and 1, where those are the labels


def headed(header: list[str], patterns: tuple[str, ...], among: list[int] | None = None) -> list[int]:
    """The columns whose headings fit the first pattern that any fits."""
    names = {column: simplified(header[column]) for column in among or range(len(header))}
    fitting = ([column for column, name in names.items() if re.fullmatch(each, name)] for each in patterns)
    return next(filter(None, fitting), [])


def is_sheet_of_a_run(headings: list[str]) -> bool:
    names = set(map(simplified, headings))
    return {"path", "label"} <= names and not names.isdisjoint(("predicted", "sha256"))


def file_column(sheet: Sheet) -> int:
    header, top = sheet.header, [cells for _, cells in sheet.lines[:LINES_LOOKED_AT]]
    if sheet.file_heading in header:
        return header.index(sheet.file_heading)
    filled = [column for column in range(len(header) or 2) if any(names_an_image(row[column]) for row in top)]
    if not header:
        return filled[0] if filled else 0
    plain = headed(header, PATH_HEADINGS[:1])
    if filled and all(_FLAG.fullmatch(row[column]) for row in top for column in plain):
        plain = []  # a class of that name
    columns = plain or headed(header, PATH_HEADINGS, filled) or filled
    if len(columns) != 1:
        raise InputError(
            f"it is ambiguous which column of '{sheet.path}' names the images, of "
            f"{listed([header[column] for column in columns] or header)}; name that one, and no other, 'path'"
        )
    return columns[0]


def label_cells(sheet: Sheet, files: int, wanted: str | None, multi_label: bool = False) -> Labels:
    """A table that lacks the `wanted` column is still read if it leaves no choice, as a run's sheets do."""
    header = sheet.header
    if not header:
        return Labels(label_lists([cells[1 - files] for _, cells in sheet.lines]))
    others = [column for column, heading in enumerate(header) if heading and column != files]
    others = [column for column in others if not re.fullmatch(r"Unnamed: \d+", header[column])]  # from pandas
    if not others:
        raise NoTable(f"'{sheet.path}' has no column of labels; add one named 'label'")
    if wanted and not is_sheet_of_a_run(header):
        exact = [column for column in others if header[column] == wanted]
        if chosen := exact or [each for each in others if simplified(header[each]) == simplified(wanted)]:
            return _only(sheet, chosen)._replace(is_chosen=True)
        if len(sheet.label_headings or others) > 1:
            raise InputError(
                f"'{sheet.path}' has no column '{wanted}'; as --label-column, give one of "
                f"{listed([header[column] for column in others], 20)}"
            )
    plain = [each for each in others if not splits_in(header[each], (row[each] for _, row in sheet.lines))]
    return _usual_labels(sheet, plain or others, multi_label)


def _usual_labels(sheet: Sheet, others: list[int], multi_label: bool) -> Labels:
    header = sheet.header
    if stated := [column for column in others if header[column] in sheet.label_headings]:
        return _only(sheet, headed(header, LABEL_HEADINGS[:1], stated) or stated)
    if {"annotationid", "annotator"} <= set(map(simplified, header)):
        if not (asked := sorted(set(others) - set(headed(header, LABEL_STUDIO_HEADINGS)))):
            raise InputError(
                f"'{sheet.path}' has no labels yet; submit some annotations, and export it again"
            )
        return _only(sheet, headed(header, ("choices?|label", *LABEL_HEADINGS), asked) or asked)
    named = headed(header, LABEL_HEADINGS, others)
    if not is_sheet_of_a_run(header) and (ticked := _one_hot(sheet, others, named, multi_label)):
        return ticked
    if named := named or headed(header, RARER_LABEL_HEADINGS, others):
        return _only(sheet, named)
    labels_or_notes = _only(sheet, headed(header, SUBJECT_HEADINGS, others) or others)
    if headed([labels_or_notes.heading], PREDICTION_HEADINGS):
        raise InputError(
            f"'{sheet.path}' has a model's answers, in the column '{labels_or_notes.heading}', and no "
            "labels; add a column 'label', or to use those answers, name their column with --label-column"
        )
    return labels_or_notes._replace(says_labels=False)


def _only(sheet: Sheet, columns: list[int]) -> Labels:
    if len(columns) > 1:
        flags = sum(all(_FLAG.fullmatch(cells[each]) for _, cells in sheet.lines) for each in columns)
        raise InputError(
            f"it is ambiguous which column of '{sheet.path}' holds the labels, of "
            f"{listed([sheet.header[column] for column in columns], 10)}; name that one with --label-column"
            + ", or if each column of 0 and 1 is a class, train with --multi-label"
            * (flags > 1)
        )
    return Labels(label_lists([cells[columns[0]] for _, cells in sheet.lines]), sheet.header[columns[0]])


def _one_hot(sheet: Sheet, others: list[int], rivals: list[int], multi_label: bool) -> Labels | None:
    """None unless columns of 0 and 1 are the labels. Beside other columns, they must tick each line once.

    With `multi_label` they need not, unless another column is headed as labels.
    `rivals` are headed as labels, and may yet be classes, as `label` is among the parts of a bottle.
    """
    path, header, lines = sheet.path, sheet.header, sheet.lines
    are_flags = all(_FLAG.fullmatch(cells[column]) for column in rivals for _, cells in lines)
    if not are_flags and headed(header, LABEL_HEADINGS[:1], rivals):
        return None
    odd = {column: [line for line in lines if not _FLAG.fullmatch(line[1][column])] for column in others}
    flags = [column for column in others if not odd[column]]
    is_all = len(others) > 1 and all(2 * len(each) < len(lines) for each in odd.values())
    is_all &= not rivals or path.name == "_classes.csv"  # Roboflow's
    if is_all and flags != others:
        column = next(column for column in others if odd[column])
        number, cells = odd[column][0]
        raise InputError(
            f"{place(path, number)} has '{cells[column]}' under '{header[column]}', where a one-hot "
            "table has 0 or 1; mend that line, or name the column of the labels 'label'"
        )
    ticked = [tuple(header[each] for each in flags if _TICKED.fullmatch(cells[each])) for _, cells in lines]
    labels = Labels(ticked, flags=tuple(header[each] for each in flags))
    headings = LABEL_HEADINGS + RARER_LABEL_HEADINGS + SUBJECT_HEADINGS
    has_tags = any(odd[column] and headed([header[column]], headings) for column in others)
    if is_all or (multi_label and set(flags) - set(rivals) and not has_tags):
        return labels
    if len(flags) < 2 or any(len(names) > 1 for names in ticked):
        return None
    kinds = len(set(filter(None, ticked))) if rivals and are_flags else 2
    least = LEAST_TICKED if kinds > 2 else 1
    return labels if kinds > 1 and sum(map(bool, ticked)) >= least * len(lines) else None
