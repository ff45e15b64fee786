"""Mean average precision, its range, and each class's scores. Nothing here imports torch.

`truth` [N, classes] holds 1, 0, and -1 where it is unknown. Those cells count nowhere, and a class that no
image has is left out of the mean.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

DRAWS = 400
MOST_CELLS = 4_000_000  # of weights at a time
Z_SQUARED = 1.96**2


def average_precisions(truth: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """[classes], as scikit-learn's `average_precision_score`, and NaN for a class that no image has."""
    return _weighted(truth, scores, np.ones((1, len(truth))))[0]


def mean_average_precision(truth: np.ndarray, scores: np.ndarray) -> float:
    return float(_mean(average_precisions(truth, scores)))


def precision_interval(
    truth: np.ndarray, scores: np.ndarray, scenes: np.ndarray, skipped: int = 0
) -> tuple[float, float, float]:
    """The mean average precision and its 95% range. A skipped image may go either way."""
    own, answered = average_precisions(truth, scores), len(truth) / (len(truth) + skipped)
    # A scene flatters a rare class by counting in the precision at its own rank, so at the low end none does.
    figure, low = float(_mean(own)), _ends(_resampled(truth, scores, scenes, counts_itself=False))[0]
    high = _ends(_resampled(truth, scores, scenes))[1]
    # No draw shows an error that the sample lacks, so each class gets room for one more scene, either way.
    rooms = np.stack([own, 1 - own]) / [len(set(scenes[each > 0])) + 1 for each in truth.T]
    down, up = (np.sqrt(np.nansum(rooms**2, 1)) / max(1, np.isfinite(own).sum())).tolist()
    low, high = min(figure, low) - down, max(figure, high) + up
    count = len(np.unique(scenes))
    low = min(low, figure * count / (count + Z_SQUARED))  # as in Wilson's interval
    return figure, max(0.0, low) * answered, 1 - (1 - min(1.0, high)) * answered


def precision_gain(
    truth: np.ndarray, old: np.ndarray, new: np.ndarray, scenes: np.ndarray, skipped: int = 0
) -> tuple[float, float, float]:
    """The same for the difference between two models, which are scored on the same draws."""
    gain = mean_average_precision(truth, new) - mean_average_precision(truth, old)
    low, high = _ends(_resampled(truth, new, scenes) - _resampled(truth, old, scenes))
    # One more scene, which might have gone either way, keeps a handful from proving anything.
    doubt = 1 / (len(np.unique(scenes)) + 1) + skipped / (len(truth) + skipped)
    return gain, max(-1.0, min(gain, low) - doubt), min(1.0, max(gain, high) + doubt)


def _ends(draws: np.ndarray) -> list[float]:
    return np.quantile(draws, [0.025, 0.975]).tolist()


def _resampled(
    truth: np.ndarray, scores: np.ndarray, scenes: np.ndarray, counts_itself: bool = True
) -> np.ndarray:
    """The Bayesian bootstrap (Rubin, 1981) over scenes. Its weights are never 0, so no draw loses a class."""
    random, (own, places) = np.random.default_rng(0), np.unique(scenes, return_inverse=True)
    parts = np.array_split(np.arange(DRAWS), min(DRAWS, 1 + DRAWS * len(truth) // MOST_CELLS))
    weights = (random.exponential(size=(len(part), len(own)))[:, places] for part in parts)
    return np.concatenate(
        [_mean(_weighted(truth, scores, each, None if counts_itself else places)) for each in weights]
    )


def _weighted(
    truth: np.ndarray, scores: np.ndarray, weights: np.ndarray, scenes: np.ndarray | None = None
) -> np.ndarray:
    """[draws, classes], from weights [draws, N]. With `scenes`, none counts in its own precision."""
    found = np.full((len(weights), truth.shape[1]), np.nan)
    for number in np.flatnonzero((truth > 0).any(0)):
        rows = np.flatnonzero(truth[:, number] >= 0)
        rows = rows[np.argsort(-scores[rows, number], kind="stable")]
        ranked, has_it, own = -scores[rows, number], truth[rows, number] > 0, weights[:, rows]
        ends = ranked.searchsorted(ranked[has_it], "right") - 1  # no threshold parts equal scores
        wrong = (own * ~has_it).cumsum(1)[:, ends]
        above = own.cumsum(1)[:, ends]
        if scenes is not None:
            starts = scenes[rows[has_it]] * len(rows)
            keys = np.sort(starts + ends)
            above -= own[:, has_it] * (keys.searchsorted(starts + ends, "right") - keys.searchsorted(starts))
        precision = 1 - wrong / np.maximum(above, 1e-9)
        found[:, number] = np.average(precision, 1, own[:, has_it])
    return found


def _mean(precisions: np.ndarray) -> np.ndarray:
    return np.nansum(precisions, -1) / np.maximum(1, np.isfinite(precisions).sum(-1))


@dataclass(frozen=True)
class SetScores:
    """Each score is of the classes for which it is defined."""

    classes: list[str]
    truth: np.ndarray
    probabilities: np.ndarray
    predicted: np.ndarray  # [N, classes], true for the labels that the model gives

    @property
    def images(self) -> dict[str, int]:
        return dict(zip(self.classes, (self.truth > 0).sum(0).tolist(), strict=True))

    @property
    def recall(self) -> dict[str, float]:
        return self._right_among(self.truth > 0)

    @property
    def precision(self) -> dict[str, float]:
        return self._right_among(self.predicted & (self.truth >= 0))

    @property
    def average_precision(self) -> dict[str, float]:
        pairs = zip(self.classes, average_precisions(self.truth, self.probabilities).tolist(), strict=True)
        return {name: value for name, value in pairs if not np.isnan(value)}

    def as_json(self) -> dict[str, Any]:
        return {
            "images": len(self.truth),
            "per_class": self.recall,
            "precision": self.precision,
            "average_precision": self.average_precision,
            "class_images": self.images,
            "classes": list(self.classes),
        }

    def _right_among(self, cells: np.ndarray) -> dict[str, float]:
        right = (self.predicted & (self.truth > 0)).sum(0)
        counts = zip(self.classes, right.tolist(), cells.sum(0).tolist(), strict=True)
        return {name: own / total for name, own, total in counts if total}
