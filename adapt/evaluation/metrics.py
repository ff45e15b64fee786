"""The one figure by which a model is judged: its accuracy, or its mean average precision.

Each is a function of what the task's `hits` keeps of every image. Nothing here imports torch.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from adapt.evaluation.intervals import Interval, accuracy_interval, paired_difference
from adapt.tasks.precision import mean_average_precision, precision_gain, precision_interval


class Metric(NamedTuple):
    key: str  # as in summary.json
    figure: Callable[[np.ndarray], float]
    interval: Callable[[np.ndarray, np.ndarray, int], Interval]  # of hits, scenes and the number of skips
    gain: Callable[[np.ndarray, np.ndarray, np.ndarray, int], Interval]  # of the old hits and the new
    shortfall: Callable[[float, str], str]  # a sentence on a low figure, and on which images it is


ACCURACY = Metric(
    "accuracy",
    lambda hits: float(hits.mean()),
    accuracy_interval,
    paired_difference,
    lambda figure, images: f"The model gets {1 - figure:.0%} of {images} wrong.",
)
MEAN_AVERAGE_PRECISION = Metric(
    "mean_average_precision",
    lambda hits: mean_average_precision(hits[..., 0], hits[..., 1]),
    lambda hits, *rest: Interval(*precision_interval(hits[..., 0], hits[..., 1], *rest)),
    lambda old, new, *rest: Interval(*precision_gain(old[..., 0], old[..., 1], new[..., 1], *rest)),
    lambda figure, images: f"The mean average precision on {images} is only {figure:.0%}.",
)


def metric_of(hits: np.ndarray) -> Metric:
    return MEAN_AVERAGE_PRECISION if hits.ndim == 3 else ACCURACY
