"""Several labels an image. Each distinct set of them has a number, which stands where a class's would."""

import threading
from collections.abc import Collection, Iterable, Sequence

import numpy as np

NO_CLASS, NONE_OF_THESE = "None of these", -2  # an answer as it is written, and beside the classes' numbers
UNLABELLED = -1
BETWEEN, UNKNOWN = "; ", "?"  # as in `dent; rust?`, for an image that has a dent and may have rust

_numbering = threading.Lock()  # the app reads answers while a model learns


class LabelSets(list[str]):
    """The classes, where an image may have any of them, and the sets of them that have been read so far."""

    def __init__(self, classes: Iterable[str]) -> None:
        super().__init__(classes)
        self._numbers: dict[tuple[frozenset[str], frozenset[str]], int] = {}
        self._rows: list[np.ndarray] = []

    def number(self, present: Collection[str], unknown: Collection[str] = ()) -> int:
        """Names that are no class are passed over."""
        if (key := (frozenset(present), frozenset(unknown))) not in self._numbers:
            own = key[0].intersection(self), key[1].intersection(self) - key[0]
            with _numbering:
                if own not in self._numbers:
                    self._rows.append(np.array([(n in own[0]) - (n in own[1]) for n in self], np.int8))
                    self._numbers[own] = len(self._rows) - 1
                self._numbers[key] = self._numbers[own]
        return self._numbers[key]

    def number_of_text(self, text: str) -> int:
        """Of a set as `label_text` writes it."""
        parts = set(text.split(BETWEEN))
        return self.number(parts, {part.removesuffix(UNKNOWN) for part in parts.difference(self)})

    def number_from(self, other: Sequence[str], label: int) -> int:
        """Of a label among other classes. It says nothing of a class that those lack."""
        own = other.values(label).tolist() if isinstance(other, LabelSets) else np.arange(len(other)) == label
        known = {name: value for name, value in zip(other, own, strict=True) if value >= 0}
        return self.number([name for name in known if known[name]], set(self) - known.keys())

    def values(self, label: int) -> np.ndarray:
        """[classes]: 1, 0, or -1 where it is unknown."""
        return self._rows[label] if label >= 0 else np.full(len(self), UNLABELLED, np.int8)


def classes_for(names: Iterable[str], multi_label: bool) -> list[str]:
    return LabelSets(names) if multi_label else list(names)


def label_text(classes: Sequence[str], label: int) -> str:
    """As a sheet has it."""
    if isinstance(classes, LabelSets):
        return set_text(classes, classes.values(label))
    return classes[label] if label >= 0 else NO_CLASS


def label_number(classes: Sequence[str], text: str) -> int:
    """The inverse of `label_text`."""
    if isinstance(classes, LabelSets):
        return classes.number_of_text(text)
    return classes.index(text) if text in classes else NONE_OF_THESE


def classes_in(classes: Sequence[str], text: str) -> list[str]:
    """The names in such a text, which need not be among the classes."""
    if not isinstance(classes, LabelSets):
        return [text] * (text != NO_CLASS or text in classes)
    return [
        name if name in classes else name.removesuffix(UNKNOWN)
        for name in text.split(BETWEEN)
        if name != NO_CLASS
    ]


def set_text(classes: Sequence[str], values: np.ndarray) -> str:
    return (
        BETWEEN.join(classes[n] + UNKNOWN * bool(values[n] < 0) for n in np.flatnonzero(values).tolist())
        or NO_CLASS
    )


def truth_of(classes: Sequence[str], labels: Sequence[int] | np.ndarray) -> np.ndarray:
    """What losses and scores take: the classes' positions [N], or each set's values [N, classes]."""
    if not isinstance(classes, LabelSets):
        return np.asarray(labels, np.int64)
    numbers, places = np.unique(np.asarray(labels, np.int64), return_inverse=True)
    return np.array([classes.values(each) for each in numbers], np.int8).reshape(-1, len(classes))[places]


def strata(truth: np.ndarray) -> np.ndarray:
    """[N], to group or sample images by: each one's class, or its rarest. Those with none come last."""
    if truth.ndim == 1:
        return truth
    present = np.pad(truth > 0, ((0, 0), (0, 1)), constant_values=True)
    return np.where(present, present.sum(0), len(truth) + 1).argmin(1)


def rows_with(truth: np.ndarray, number: int) -> np.ndarray:
    """The images that have a class. Those that have the fewest others come first."""
    if truth.ndim == 1:
        return np.flatnonzero(truth == number)
    rows = np.flatnonzero(truth[:, number] > 0)
    return rows[(truth[rows] > 0).sum(1).argsort(kind="stable")]


def class_counts(classes: Sequence[str], labels: Sequence[int] | np.ndarray) -> np.ndarray:
    truth = truth_of(classes, labels)
    return np.bincount(truth, minlength=len(classes)) if truth.ndim == 1 else (truth > 0).sum(0)


def class_shares(classes: Sequence[str], labels: Sequence[int]) -> list[float] | None:
    """With several labels an image, the share that has each class, among those for which it is known."""
    if not isinstance(classes, LabelSets) or not labels:
        return None
    return (class_counts(classes, labels) / (truth_of(classes, labels) >= 0).sum(0).clip(min=1)).tolist()
