"""What `evaluate` and `compare` print with --json. docs/reference.md says what each key means."""

import os
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from adapt.callback import Warnings
from adapt.errors import InputError, listed
from adapt.evaluation.evidence import TestSet, nothing_to_score, read_test_set, refuse_picked_errors, unlearnt
from adapt.evaluation.intervals import (
    Interval,
    accuracy_interval,
    has_collapsed,
    paired_difference,
    verdict_of,
)
from adapt.evaluation.models import Answer, Answers, Model
from adapt.evaluation.promises import audit, dropped
from adapt.evaluation.set_comparison import all_right, compare_sets, figure_of, set_scores
from adapt.images.datasets import scan_images
from adapt.images.datasets.label_search import has_table
from adapt.images.datasets.label_sets import LabelSets
from adapt.images.datasets.labels import NO_CLASS, class_finder
from adapt.images.datasets.tables import Table
from adapt.tasks.scores import Scores


class Change(NamedTuple):
    """An image on which the two models disagree."""

    path: str
    label: str | None
    old: Answer
    new: Answer
    hits: tuple[bool, bool] | None = None  # whether each model is right, if the image has a label


def score(model: Model, images: Path, target: str | None, label_column: str | None) -> dict[str, Any]:
    labels = read_test_set(images, model.classes, warn := Warnings(), label_column)
    answers = model.answer(str(images), list(labels.by_path), target)
    paths, scenes = _fair_paths(labels, [answers], warn)
    truth, own = [labels.by_path[path] for path in paths], [answers.by_path[path] for path in paths]
    if answers.thresholds:
        sets = set_scores(model.classes, model, answers, dict(zip(paths, truth, strict=True)))
        result = figure_of(sets, scenes, labels.skipped) | sets.as_json() | {"thresholds": answers.thresholds}
    else:
        scores = _scores(model.classes, truth, [each.label for each in own])
        result = _accuracy(scores, scenes, labels.skipped) | scores.as_json()
        result["missing_classes"] = _missing_classes(model, truth, warn)
    promise = (
        {"promise": audit(model.promise, own, truth, scenes, bool(answers.thresholds))}
        if model.promise
        else {}
    )
    return result | {"scenes": len(set(scenes)), "skipped": answers.skipped} | promise


def compare_models(
    old: Model, new: Model, images: Path, target: str | None, label_column: str | None
) -> tuple[dict[str, Any], list[Change]]:
    classes, warn = _classes_of(old, new), Warnings()
    multi_label = isinstance(classes, LabelSets)
    labels = (
        read_test_set(images, classes, warn, label_column, to_compare=not multi_label)
        if _has_labels(images, classes)
        else None
    )
    paths = list(labels.by_path) if labels else scan_images(images, warn)
    before, after = (
        each.answer(str(images), paths, target if len(each.targets) > 1 else None) for each in (old, new)
    )
    if labels:
        paths, scenes = _fair_paths(labels, [before, after], warn)
    else:
        paths = [path for path in before.by_path if path in after.by_path]
    rows = [
        Change(path, labels.by_path[path] if labels else None, before.by_path[path], after.by_path[path])
        for path in paths
    ]
    result: dict[str, Any] = {
        "old": _named(old),
        "new": _named(new),
        "images": len(rows),
        "changed": sum(row.old.label != row.new.label for row in rows),
        "verdict": "unlabelled",
        "dropped_promises": dropped(old.promise, new.promise),
        "multi_label": multi_label,
    }
    if labels and multi_label:
        truth = {path: labels.by_path[path] for path in paths}
        sides = set_scores(classes, old, before, truth), set_scores(classes, new, after, truth)
        result |= compare_sets(*sides, scenes, labels.skipped)
        for side, scores in zip(("old", "new"), sides, strict=True):
            result[side] |= figure_of(scores, scenes, labels.skipped)
        rows = [
            row._replace(hits=pair)
            for row, pair in zip(rows, zip(*map(all_right, sides), strict=True), strict=True)
        ]
    elif labels:
        result |= _by_labels(old, new, rows, scenes, labels, warn)
        rows = [row._replace(hits=(row.old.label == row.label, row.new.label == row.label)) for row in rows]
    changes = [row for row in rows if row.old.label != row.new.label]
    return result | {"skipped": before.skipped | after.skipped, "warnings": list(warn)}, changes


def _classes_of(old: Model, new: Model) -> list[str]:
    """A class that one model lacks counts against it. With several labels, only shared ones are scored."""
    if not (shared := [name for name in old.classes if name in new.classes]):
        raise InputError(
            f"the two models share no class: one has {listed(old.classes)}, and the other "
            f"{listed(new.classes)}. Classes match by name, so give models whose classes are named alike"
        )
    if type(old.classes) is not type(new.classes):
        raise InputError(
            "one of the two models gives several labels an image, and the other one, so no figure fits both; "
            "score each with `dwt-mec evaluate`"
        )
    return (
        LabelSets(shared)
        if isinstance(old.classes, LabelSets)
        else [*dict.fromkeys(old.classes + new.classes)]
    )


def _by_labels(
    old: Model, new: Model, rows: list[Change], scenes: np.ndarray, labels: TestSet, warn: Warnings
) -> dict[str, Any]:
    truth = [str(row.label) for row in rows]
    classes = list(dict.fromkeys(old.classes + new.classes + sorted(set(truth))))
    before = _scores(classes, truth, [row.old.label for row in rows])
    after = _scores(classes, truth, [row.new.label for row in rows])
    if not (share := _share_that_they_stand_for(labels, rows)):
        for model, scores in ((old, before), (new, after)):
            refuse_picked_errors(model.path, scores.hits, np.isin(truth, model.classes), labels.source)
    gain = paired_difference(before.hits, after.hits, scenes, labels.skipped)
    difference = Interval(*((share or 1) * each for each in gain))
    fixed, broken = after.hits & ~before.hits, before.hits & ~after.hits
    columns = {"images": before.labels, "fixed": before.labels[fixed], "broken": before.labels[broken]}
    counts = {key: np.bincount(own, minlength=len(classes)).tolist() for key, own in columns.items()}
    per_class = {
        name: {key: own[number] for key, own in counts.items()}
        for number, name in enumerate(classes)
        if counts["images"][number]
    }
    result = {
        "verdict": verdict_of(difference),
        "difference": difference.accuracy,
        "interval": [difference.low, difference.high],
        "fixed": int(fixed.sum()),
        "broken": int(broken.sum()),
        "scenes": len(set(scenes)),
        "per_class": per_class,
        "collapsed": [
            name for name in per_class if _has_collapsed(before, after, scenes, classes.index(name))
        ],
    }
    if share:  # these images are the hardest, so an accuracy on them would mislead
        return result | {"disputed_share": share}
    for side, model, scores in (("old", old, before), ("new", new, after)):
        missing = {"missing_classes": _missing_classes(model, truth, warn)}
        result[side] = _named(model) | _accuracy(scores, scenes, labels.skipped) | missing
        for name, recall in scores.recall.items():
            per_class[name][side] = recall
    return result


def _has_labels(images: Path, classes: list[str]) -> bool:
    """A table, or a folder with one, or with any folder that is named after a class."""
    if not images.is_dir() or has_table(str(images)):
        return True
    folders = {os.path.dirname(path) for path in scan_images(images, lambda _: None)}
    names = {name for folder in folders for name in Path(folder).relative_to(images).parts}
    return any(number is not None for number in map(class_finder(classes), names))


def _fair_paths(labels: TestSet, answers: Sequence[Answers], warn: Warnings) -> tuple[list[str], np.ndarray]:
    """Those that every model has read and none has learnt, and their scenes."""
    paths = [path for path in answers[0].by_path if all(path in each.by_path for each in answers)]
    read = set(paths)
    looks = [
        each.looks.of([row for row, path in enumerate(each.by_path) if path in read]) for each in answers
    ]
    rows, scenes = unlearnt(labels.source, paths, looks, warn)
    if not len(rows):
        raise nothing_to_score(labels.source)
    return [paths[row] for row in rows], scenes


def _accuracy(scores: Scores, scenes: np.ndarray, skipped: int) -> dict[str, Any]:
    accuracy, *interval = accuracy_interval(scores.hits, scenes, skipped)
    return {"accuracy": accuracy, "interval": interval}


def _has_collapsed(before: Scores, after: Scores, scenes: np.ndarray, label: int) -> bool:
    own = before.labels == label
    return has_collapsed(before.hits[own], after.hits[own], scenes[own])


def _share_that_they_stand_for(labels: TestSet, rows: list[Change]) -> float | None:
    """Of all the images, where the labels are those of a sheet of disagreements."""
    if labels.table is None or not labels.table.is_of_disagreements:
        return None
    # A few close calls may go another way on another device, or in the exported file.
    if 2 * sum(row.old.label == row.new.label for row in rows) > len(rows):
        raise InputError(
            f"'{labels.source}' lists the disagreements of other models, since these two mostly agree on its "
            "images; compare them on the unlabelled folder, and fill in the sheet that this writes"
        )
    return disputed_share(labels.table)


def _scores(classes: list[str], truth: list[str], predicted: list[str]) -> Scores:
    numbers = {name: number for number, name in enumerate(classes)}
    return Scores(classes, *(np.array([numbers.get(name, -1) for name in own]) for own in (truth, predicted)))


def _missing_classes(model: Model, truth: list[str], warn: Warnings) -> dict[str, int]:
    known = set(model.classes)
    if (missing := Counter(name for name in truth if name not in known)).keys() - {NO_CLASS}:
        warn(
            f"{missing.total():,} of the {len(truth):,} images count as wrong for '{model.path}', which "
            f"lacks their class: {listed(sorted(missing))}. If it only has another name, rename yours"
        )
    return dict(sorted(missing.items()))


def _named(model: Model) -> dict[str, Any]:
    return {"model": str(model.path)} | ({"id": model.identity} if model.identity else {})


def disputed_share(table: Table) -> float:
    """Of all the images that were compared. Each row has both counts, so rows may be sorted or removed."""
    row = table.rows[0]
    try:
        disputed, compared = float(row.cells["disputed"]), float(row.cells["compared"])
    except ValueError:
        disputed = compared = 0
    if not 0 < disputed <= compared:
        raise InputError(
            f"{table.place(row.line)} has lost its counts in 'disputed' and 'compared'; put them back"
        )
    return disputed / compared
