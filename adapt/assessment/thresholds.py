"""Thresholds with a finite-sample guarantee, from independent labelled images.

`risk` is the chance, over the draw of those images, that a threshold is found and does not keep its promise.
"""

import math

import numpy as np
from scipy.stats import binom

FIRST_SHARE, MOST_FIRST_ERRORS = 0.25, 50  # where the tests begin: a test of fewer images fails by chance
MOST_GROWTH = 20  # a sample says too little about one that is larger than this many times its size


def accuracy_threshold(confidence: np.ndarray, hits: np.ndarray, wanted: float, risk: float) -> float | None:
    """The answers that are more confident than this are right at least as often as `wanted`, if any are.

    Learn then Test (Angelopoulos et al., 2021), with exact binomial tests in a fixed sequence: ever more of
    the surest answers, until a test fails.
    """
    order = np.argsort(-confidence, kind="stable")
    ranked, errors = confidence[order], np.cumsum(~hits[order])
    # No threshold parts equal confidences.
    sizes = np.searchsorted(-ranked, -ranked[_tested_sizes(len(ranked), wanted, risk) - 1], "right")
    passed = sizes[np.logical_and.accumulate(_passes(errors[sizes - 1], sizes, wanted, risk))]
    return float(np.append(ranked, 0)[passed[-1]]) if len(passed) else None


def recall_threshold(probabilities: np.ndarray, wanted: float, risk: float) -> float | None:
    """From a class's probability in its own images: what at least `wanted` of all its images reach.

    This is an order statistic, as in a distribution-free tolerance limit (Wilks, 1941).
    """
    allowed = np.flatnonzero(_passes(np.arange(len(probabilities)), len(probabilities), wanted, risk))
    return float(np.sort(probabilities)[allowed[-1]]) if len(allowed) else None


def least_images(wanted: float, risk: float) -> int:
    """That can show a share of `wanted`, if none of them is a miss."""
    return math.ceil(math.log(risk) / math.log(wanted))


def images_for_accuracy(confidence: np.ndarray, hits: np.ndarray, wanted: float, risk: float) -> int | None:
    """How many images like these would give a threshold. None if no number in sight would."""
    errors = np.cumsum(np.append(0, ~hits[np.argsort(-confidence, kind="stable")]))
    count = max(len(hits) + 1, least_images(wanted, risk))
    most = MOST_GROWTH * count
    while count <= most:
        first, growth = _tested_sizes(count, wanted, risk)[0], count / max(len(hits), 1)
        expected = growth * np.interp(first / growth, range(len(errors)), errors)
        if _passes(math.ceil(expected - 1e-9), first, wanted, risk):
            return count
        count += 1 + count // 50
    return None


def _passes(errors: np.ndarray | int, images: np.ndarray | int, wanted: float, risk: float) -> np.ndarray:
    return binom.cdf(errors, images, 1 - wanted) <= risk


def _tested_sizes(images: int, wanted: float, risk: float) -> np.ndarray:
    """Each size at which one more error is allowed, and all the images. No label has a say in them."""
    sizes = np.arange(1, images + 1)
    allowed = binom.ppf(risk, sizes, 1 - wanted) - 1
    late = (sizes >= FIRST_SHARE * images) | (allowed >= MOST_FIRST_ERRORS)
    return sizes[((np.diff(allowed, prepend=-1) > 0) & late) | (sizes == images)]
