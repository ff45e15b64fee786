import numpy as np
import pytest

from adapt.assessment.thresholds import (
    accuracy_threshold,
    images_for_accuracy,
    least_images,
    recall_threshold,
)

DRAWS, RISK = 300, 0.1


def calibrated(random, count):
    """Confidences from 0.5 to 1, so the answers above t are right (1 + t) / 2 of the time."""
    confidence = random.uniform(0.5, 1, count)
    return confidence, random.random(count) < confidence


def test_an_accuracy_is_kept_in_nine_draws_of_ten_and_some_answers_remain():
    random = np.random.default_rng(0)
    found = [accuracy_threshold(*calibrated(random, 400), 0.85, RISK) for _ in range(DRAWS)]
    thresholds = np.array([each for each in found if each is not None])
    assert ((1 + thresholds) / 2 < 0.85).sum() <= RISK * DRAWS
    assert len(thresholds) > 0.9 * DRAWS and np.median(thresholds) < 0.8


def test_a_recall_is_kept_in_nine_draws_of_ten():
    random = np.random.default_rng(0)
    recalls = np.array([1 - recall_threshold(random.random(80), 0.9, RISK) for _ in range(DRAWS)])
    assert (recalls < 0.9).mean() <= RISK + 0.02 and recalls.mean() < 0.96


@pytest.mark.parametrize(("wanted", "least"), [(0.9, 22), (0.95, 45)])
def test_too_few_labels_give_no_threshold_and_say_how_many_would(wanted, least):
    confidence, hits = np.linspace(0.6, 1, least), np.ones(least, bool)
    assert least_images(wanted, RISK) == least
    assert accuracy_threshold(confidence, hits, wanted, RISK) == 0
    assert accuracy_threshold(confidence[1:], hits[1:], wanted, RISK) is None
    assert recall_threshold(confidence[1:], wanted, RISK) is None
    assert images_for_accuracy(confidence[1:], hits[1:], wanted, RISK) == least
