"""What became of a file's promise: on new labels, and in the file that is to replace it."""

from typing import Any

import numpy as np

from adapt.evaluation.intervals import accuracy_interval
from adapt.evaluation.models import Answer
from adapt.images.datasets.label_sets import BETWEEN
from serve.model_card import ReviewRule


def audit(
    rule: ReviewRule, answers: list[Answer], truth: list[str], scenes: np.ndarray, multi_label: bool = False
) -> dict[str, Any]:
    """With several labels an image there is no accuracy, and no class can take an image from another."""

    def having(name: str, labels: list[str]) -> np.ndarray:
        return np.array([name == each or name in each.split(BETWEEN) for each in labels])

    given, answered = [each.label for each in answers], np.array([not each.review for each in answers])
    excused = ~answered & (len(rule.recalls) > 1 and not multi_label)  # as the export promises it
    recalls = {
        name: _against(own.min_recall, having(name, given) | excused, having(name, truth), scenes)
        for name, own in rule.recalls.items()
    }
    of_accuracy = _against(rule.min_accuracy, np.array(given) == np.array(truth), answered, scenes)
    outcomes = [
        each["held"] for each in [*[of_accuracy] * (rule.min_accuracy is not None), *recalls.values()]
    ]
    held = False if False in outcomes else None if None in outcomes else True
    accuracy = {} if multi_label else {"accuracy": of_accuracy}
    return {"held": held, "answered": float(answered.mean()), **accuracy, "recalls": recalls}


def _against(
    promised: float | None, hits: np.ndarray, among: np.ndarray, scenes: np.ndarray
) -> dict[str, Any]:
    """`held` is None where no image can tell."""
    result = {"promised": promised, "images": int(among.sum()), "held": None}
    if not among.any():
        return result
    share, *interval = accuracy_interval(hits[among], scenes[among])
    return result | {"measured": share, "interval": interval, "held": promised and share >= promised}


def dropped(old: ReviewRule | None, new: ReviewRule | None) -> list[str]:
    """In words, each promise that the new model lacks or lowers."""
    before, after = _promises(old), _promises(new)
    return [
        f"{name} of {100 * share:g}%" + (f", for one of {100 * after[name]:g}%" if name in after else "")
        for name, share in before.items()
        if after.get(name, 0) < share
    ]


def _promises(rule: ReviewRule | None) -> dict[str, float]:
    if rule is None:
        return {}
    recalls = {f"a recall for '{name}'": own.min_recall for name, own in rule.recalls.items()}
    return ({"an accuracy": rule.min_accuracy} if rule.min_accuracy else {}) | recalls
