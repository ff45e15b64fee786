"""Thresholds with a finite-sample guarantee, from a fair sample of labelled images.

`risk` is the chance, over the draw of those images, that a threshold is found and does not keep its promise.
It holds however often a user labels more and tries again. An image that was skipped counts as a miss.
"""

import itertools

import numpy as np
from scipy.special import betainc, betaln, xlog1py, xlogy

FIRST_SHARE, MOST_FIRST_ERRORS = 0.25, 50  # where the tests begin: a test of fewer images fails by chance
STARTS = 2.5  # in effect, since a growing sample begins its tests with other answers. They share the risk
MOST_GROWTH = 20  # a sample says too little about one that is larger than this many times its size


def accuracy_threshold(
    confidence: np.ndarray, hits: np.ndarray, scenes: np.ndarray, skipped: int, wanted: float, risk: float
) -> float | None:
    """The answers that are more confident than this are right at least as often as `wanted`, if any are.

    Learn then Test (Angelopoulos et al., 2021), in a fixed sequence: ever more of the surest answers, until a
    test fails.
    """
    (ranked, errors, sizes), risk = _surest_first(confidence, hits, scenes, skipped), risk / STARTS
    # No threshold parts equal confidences.
    tested = np.searchsorted(-ranked, -ranked[_tested_places(sizes, wanted, risk)], "right") - 1
    passed = tested[np.logical_and.accumulate(_passes(errors[tested], sizes[tested], wanted, risk))]
    return float(np.append(ranked, 0)[passed[-1] + 1]) if len(passed) else None


def recall_threshold(
    probabilities: np.ndarray, scenes: np.ndarray, skipped: int, wanted: float, risk: float
) -> float | None:
    """From a class's probability in its own images: what at least `wanted` of all its images reach.

    This is an order statistic, as in a distribution-free tolerance limit (Wilks, 1941).
    """
    if not (count := len(probabilities)):
        return None
    misses = (np.arange(count) + skipped) / (count + skipped)
    allowed = np.flatnonzero(_passes(misses, _effective_sizes(scenes, skipped)[-1], wanted, risk))
    return float(np.sort(probabilities)[allowed[-1]]) if len(allowed) else None


def least_images(wanted: float, risk: float) -> int:
    """That can show a share of `wanted`, if none of them is a miss."""
    start = int(np.log(risk) / np.log(wanted))
    return next(count for count in itertools.count(max(start, 1)) if _passes(0.0, count, wanted, risk))


def growth_for_accuracy(
    confidence: np.ndarray, hits: np.ndarray, scenes: np.ndarray, skipped: int, wanted: float, risk: float
) -> float | None:
    """How many times as many images like these would give a threshold. None if no number in sight would."""
    if not len(hits):
        return None
    (_, errors, sizes), risk = _surest_first(confidence, hits, scenes, skipped), risk / STARTS
    least = least_images(wanted, risk)
    growth = 1.02 ** np.arange(1, np.log(MOST_GROWTH * max(1, least / sizes[-1])) / np.log(1.02))
    # About where the tests of such a sample would begin.
    start = np.clip(FIRST_SHARE * growth * sizes[-1], least, max(least, MOST_FIRST_ERRORS / (1 - wanted)))
    first = np.searchsorted(np.maximum.accumulate(sizes), start / growth).clip(max=len(sizes) - 1)
    enough = growth[_passes(errors[first], growth * sizes[first], wanted, risk)]
    return float(enough[0]) if len(enough) else None


def _passes(errors: np.ndarray | float, size: np.ndarray | float, wanted: float, risk: float) -> np.ndarray:
    """Whether this share of errors shows the true one to be under 1 − `wanted`.

    The likelihood ratio, mixed over all smaller shares (Robbins, 1970), hardly ever reaches 1 / `risk`
    otherwise, whenever one looks. The prior goes as one over the root of the share.
    """
    most, wrong = 1 - wanted, errors * size
    shape = wrong + 0.5, size - wrong + 1
    with np.errstate(divide="ignore"):
        mixed = np.log(betainc(*shape, most)) + betaln(*shape) - np.log(2 * most**0.5)
    return mixed - xlogy(wrong, most) - xlog1py(size - wrong, -most) >= -np.log(risk)


def _surest_first(
    confidence: np.ndarray, hits: np.ndarray, scenes: np.ndarray, skipped: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The confidences, and for the answers up to each, their share of errors and their effective size."""
    order = np.argsort(-confidence, kind="stable")
    errors = (skipped + np.cumsum(~hits[order])) / (skipped + np.arange(1, len(order) + 1))
    return confidence[order], errors, _effective_sizes(scenes[order], skipped)


def _effective_sizes(scenes: np.ndarray, skipped: int) -> np.ndarray:
    """`intervals.effective_size` of the first image, of the first two, and so on."""
    order, places = np.argsort(scenes, kind="stable"), np.arange(len(scenes))
    earlier = np.empty(len(scenes))  # images of the same scene
    earlier[order] = places - np.searchsorted(scenes[order], scenes[order])
    return (skipped + places + 1) ** 2 / (skipped + np.cumsum(2 * earlier + 1))


def _tested_places(sizes: np.ndarray, wanted: float, risk: float) -> np.ndarray:
    """Each place at which one more error is allowed, and the last. No label has a say in them."""
    allowed, most = np.full(len(sizes), -1), np.ceil(sizes * (1 - wanted)).astype(int)
    while (searching := most - allowed > 1).any():
        middle = np.maximum((allowed + most) // 2, 0)
        passes = _passes(np.minimum(middle / sizes, 1), sizes, wanted, risk)
        allowed = np.where(searching & passes, middle, allowed)
        most = np.where(searching & ~passes, middle, most)
    allowed, counts = np.maximum.accumulate(allowed), np.arange(1, len(sizes) + 1)
    late = (counts >= FIRST_SHARE * len(sizes)) | (allowed >= MOST_FIRST_ERRORS)
    return np.flatnonzero(((np.diff(allowed, prepend=-1) > 0) & late) | (counts == len(sizes)))
