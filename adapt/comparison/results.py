"""What `evaluate` and `compare` print with --json. docs/comparing.md says what each key means."""

from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from adapt.assessment.scores import Scores
from adapt.callback import Warnings
from adapt.comparison.labels import Labels, fair_paths, has_labels, read_labels
from adapt.comparison.models import Answer, Model
from adapt.comparison.sheet import disputed_share, is_disagreement_sheet
from adapt.data.intervals import Interval, paired_difference, wilson
from adapt.datasets import scan_images
from adapt.errors import InputError, listed


class Change(NamedTuple):
    """An image on which the two models disagree."""

    path: str
    label: str | None
    old: Answer
    new: Answer


def score(model: Model, images: Path, target: str | None, label_column: str | None) -> dict[str, Any]:
    labels = read_labels(images, model.classes, warn := Warnings(), label_column).by_path
    answers = model.answer(str(images), list(labels), target)
    paths = fair_paths(str(images), [answers], warn)
    truth, predicted = [labels[path] for path in paths], [answers.by_path[path].label for path in paths]
    return _scores(model.classes, truth, predicted).as_json() | {
        "missing_classes": _missing_classes(model, truth, warn),
        "skipped": answers.skipped,
    }


def compare_models(
    old: Model, new: Model, images: Path, target: str | None, label_column: str | None
) -> tuple[dict[str, Any], list[Change]]:
    classes, warn = list(dict.fromkeys(old.classes + new.classes)), Warnings()
    if set(old.classes).isdisjoint(new.classes):
        raise InputError(
            f"the two models share no class: one has {listed(old.classes)}, and the other "
            f"{listed(new.classes)}. Classes match by name, so give models whose classes are named alike"
        )
    labels = read_labels(images, classes, warn, label_column) if has_labels(images, classes) else None
    paths = list(labels.by_path) if labels else scan_images(images, warn)
    before, after = (
        each.answer(str(images), paths, target if len(each.targets) > 1 else None) for each in (old, new)
    )
    if labels:
        paths = fair_paths(str(images), [before, after], warn)
    else:
        paths = [path for path in before.by_path if path in after.by_path]
    rows = [
        Change(path, labels.by_path[path] if labels else None, before.by_path[path], after.by_path[path])
        for path in paths
    ]
    changes = [row for row in rows if row.old.label != row.new.label]
    result: dict[str, Any] = {
        "old": _named(old),
        "new": _named(new),
        "images": len(rows),
        "changed": len(changes),
        "verdict": "unlabelled",
    }
    if labels:
        result |= _by_labels(old, new, rows, _share_that_they_stand_for(labels, rows, images), warn)
    return result | {"skipped": before.skipped | after.skipped, "warnings": list(warn)}, changes


def verdict_of(difference: Interval) -> str:
    return "better" if difference.low > 0 else "worse" if difference.high < 0 else "unclear"


def _by_labels(
    old: Model, new: Model, rows: list[Change], share: float | None, warn: Warnings
) -> dict[str, Any]:
    truth = [str(row.label) for row in rows]
    classes = list(dict.fromkeys(old.classes + new.classes + sorted(set(truth))))
    before = _scores(classes, truth, [row.old.label for row in rows])
    after = _scores(classes, truth, [row.new.label for row in rows])
    difference = Interval(*((share or 1) * each for each in paired_difference(before.hits, after.hits)))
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
        "per_class": per_class,
    }
    if share:  # these images are the hardest, so an accuracy on them would mislead
        return result | {"disputed_share": share}
    for side, model, scores in (("old", old, before), ("new", new, after)):
        accuracy, *interval = wilson(scores.hits)
        missing = _missing_classes(model, truth, warn)
        result[side] = _named(model) | {
            "accuracy": accuracy,
            "interval": interval,
            "missing_classes": missing,
        }
        for name, recall in scores.recall.items():
            per_class[name][side] = recall
    return result


def _share_that_they_stand_for(labels: Labels, rows: list[Change], images: Path) -> float | None:
    """Of all the images, where the labels are those of a sheet of disagreements."""
    if labels.table is None or not is_disagreement_sheet(labels.table):
        return None
    # A few close calls may go another way on another device, or in the exported file.
    if 2 * sum(row.old.label == row.new.label for row in rows) > len(rows):
        raise InputError(
            f"'{images}' lists the disagreements of other models, since these two mostly agree on its "
            "images; compare them on the unlabelled folder, and fill in the sheet that this writes"
        )
    return disputed_share(labels.table) * len(labels.by_path) / (len(labels.by_path) + labels.of_no_class)


def _scores(classes: list[str], truth: list[str], predicted: list[str]) -> Scores:
    numbers = {name: number for number, name in enumerate(classes)}
    return Scores(classes, *(np.array([numbers.get(name, -1) for name in own]) for own in (truth, predicted)))


def _missing_classes(model: Model, truth: list[str], warn: Warnings) -> dict[str, int]:
    known = set(model.classes)
    if missing := Counter(name for name in truth if name not in known):
        warn(
            f"{missing.total():,} of the {len(truth):,} images count as wrong for '{model.path}', which "
            f"lacks their class: {listed(sorted(missing))}. If it only has another name, rename yours"
        )
    return dict(sorted(missing.items()))


def _named(model: Model) -> dict[str, Any]:
    return {"model": str(model.path)} | ({"id": model.identity} if model.identity else {})
