import numpy as np
import pytest

from adapt.evaluation.thresholds import (
    STARTS,
    accuracy_threshold,
    growth_for_accuracy,
    least_images,
    recall_threshold,
)

DRAWS, RISK = 300, 0.1


def calibrated(random, count):
    """Confidences from 0.5 to 1, so the answers above t are right (1 + t) / 2 of the time."""
    confidence = random.uniform(0.5, 1, count)
    return confidence, random.random(count) < confidence, np.arange(count), 0


def test_an_accuracy_is_kept_in_nine_draws_of_ten_and_some_answers_remain():
    random = np.random.default_rng(0)
    found = [accuracy_threshold(*calibrated(random, 1500), 0.85, RISK) for _ in range(DRAWS)]
    thresholds = np.array([each for each in found if each is not None])
    assert ((1 + thresholds) / 2 < 0.85).sum() <= RISK * DRAWS
    assert len(thresholds) > 0.9 * DRAWS and np.median(thresholds) < 0.8


def test_a_recall_is_kept_in_nine_draws_of_ten():
    random = np.random.default_rng(0)
    recalls = np.array(
        [1 - recall_threshold(random.random(300), np.arange(300), 0, 0.9, RISK) for _ in range(DRAWS)]
    )
    assert (recalls < 0.9).mean() <= RISK + 0.02 and recalls.mean() < 0.96


@pytest.mark.parametrize(("wanted", "least"), [(0.9, 39), (0.95, 79)])
def test_too_few_labels_give_no_threshold_and_say_how_many_would(wanted, least):
    def sample(count):
        return np.linspace(0.6, 1, count), np.ones(count, bool), np.arange(count), 0, wanted, RISK

    assert least_images(wanted, RISK / STARTS) == least and accuracy_threshold(*sample(least)) == 0
    assert accuracy_threshold(*sample(least - 1)) is None
    fewest = least_images(wanted, RISK)
    assert [recall_threshold(np.ones(n), *sample(n)[2:]) for n in (fewest - 1, fewest)] == [None, 1]
    assert np.ceil(growth_for_accuracy(*sample(least - 1)) * (least - 1)) == pytest.approx(least, abs=1)


def test_a_common_scene_that_is_confidently_wrong_and_skipped_images_count_against_a_promise():
    scenes, confidence = np.arange(1000).clip(min=149), np.linspace(1, 0.6, 1000)
    assert accuracy_threshold(confidence, scenes != 149, scenes, 0, 0.95, RISK) is None
    all_right = confidence, scenes > 0, np.arange(1000)
    assert accuracy_threshold(*all_right, 0, 0.95, RISK) == 0
    assert accuracy_threshold(*all_right, 60, 0.95, RISK) is None
