"""The figures of `evaluate` and `compare`, for models that give several labels an image."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from adapt.evaluation.intervals import has_collapsed, verdict_of
from adapt.evaluation.metrics import MEAN_AVERAGE_PRECISION
from adapt.evaluation.models import Answers, Model
from adapt.images.datasets.label_sets import label_number, truth_of
from adapt.tasks.precision import SetScores, precision_interval


def set_scores(classes: list[str], model: Model, answers: Answers, truth: dict[str, str]) -> SetScores:
    """Of these classes, which the model may have in another order, or among others."""

    def values(texts: Iterable[str]) -> np.ndarray:
        return truth_of(classes, [label_number(classes, text) for text in texts])

    own, columns = [answers.by_path[path] for path in truth], list(map(model.classes.index, classes))
    probabilities = np.array([each.probabilities for each in own])[:, columns]
    return SetScores(classes, values(truth.values()), probabilities, values(each.label for each in own) > 0)


def figure_of(scores: SetScores, scenes: np.ndarray, skipped: int) -> dict[str, Any]:
    figure, *interval = precision_interval(scores.truth, scores.probabilities, scenes, skipped)
    return {MEAN_AVERAGE_PRECISION.key: figure, "interval": interval}


def all_right(scores: SetScores) -> np.ndarray:
    """[N]: whether an image has each of its labels, and no other."""
    return ((scores.predicted == scores.truth) | (scores.truth < 0)).all(1)


def compare_sets(old: SetScores, new: SetScores, scenes: np.ndarray, skipped: int) -> dict[str, Any]:
    """A class's counts are of the images that have it. The totals are of images whose whole set is right."""
    hits = [np.stack([each.truth, each.probabilities], 2) for each in (old, new)]
    gain = MEAN_AVERAGE_PRECISION.gain(hits[0], hits[1], scenes, skipped)
    figures = {
        f"{side}{suffix}": getattr(scores, name)
        for side, scores in (("old", old), ("new", new))
        for name, suffix in (
            ("recall", ""),
            ("precision", "_precision"),
            ("average_precision", "_average_precision"),
        )
    }
    per_class, collapsed = {}, []
    for number, name in enumerate(old.classes):
        if not (own := old.truth[:, number] > 0).any():
            continue
        before, after = old.predicted[own, number], new.predicted[own, number]
        per_class[name] = _counts(before, after) | {"images": int(own.sum())}
        per_class[name] |= {key: values[name] for key, values in figures.items() if name in values}
        if has_collapsed(before, after, scenes[own]):
            collapsed.append(name)
    return _counts(all_right(old), all_right(new)) | {
        "verdict": verdict_of(gain),
        "difference": gain.accuracy,
        "interval": [gain.low, gain.high],
        "scenes": len(set(scenes)),
        "per_class": per_class,
        "collapsed": collapsed,
    }


def _counts(before: np.ndarray, after: np.ndarray) -> dict[str, Any]:
    return {"fixed": int((after & ~before).sum()), "broken": int((before & ~after).sum())}
