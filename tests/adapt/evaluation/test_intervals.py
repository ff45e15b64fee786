import numpy as np
import pytest
from scipy.stats import binomtest

from adapt.evaluation.intervals import accuracy_interval, paired_difference
from benchmarks.evidence import BURSTS, share


@pytest.mark.parametrize("right", [0, 13, 50])
def test_the_range_is_wilsons(right):
    interval, rows = binomtest(right, 50).proportion_ci(method="wilson"), np.arange(50)
    assert accuracy_interval(rows < right, rows) == pytest.approx((right / 50, *interval), abs=1e-6)


def test_five_scenes_of_twelve_frames_say_what_five_images_say():
    scenes = np.arange(5).repeat(12)
    assert accuracy_interval(scenes >= 0, scenes) == pytest.approx((1, 0.566, 1), abs=1e-3)
    assert all(paired_difference(scenes < right, scenes >= 0, scenes).low < 0 for right in range(5))


def test_a_common_scene_counts_in_the_figure_as_often_as_it_comes():
    scenes = np.arange(100).clip(min=14)
    assert accuracy_interval(scenes != 14, scenes).accuracy == 0.85


def test_skipped_images_may_be_right_or_wrong():
    rows = np.arange(81)
    accuracy, low, high = accuracy_interval(rows < 76, rows, skipped=19)
    assert accuracy == 76 / 81 and low < 0.76 and high > 0.95
    assert (
        paired_difference(rows < 66, rows < 76, rows).low
        > 0
        > paired_difference(rows < 66, rows < 76, rows, 19).low
    )


@pytest.mark.parametrize(("gained", "lost"), [(0.02, 0.02), (0.15, 0.15), (0.2, 0.03), (0.01, 0.06)])
def test_the_paired_interval_holds_the_true_difference(gained, lost):
    draws = np.random.default_rng(0).choice(3, (2000, 100), p=[gained, lost, 1 - gained - lost])
    _, low, high = np.transpose([paired_difference(each != 0, each != 1, np.arange(100)) for each in draws])
    assert 0.935 < np.mean((low <= gained - lost) & (gained - lost <= high)) < 0.999


@pytest.mark.parametrize("bursts", BURSTS)
def test_ranges_and_verdicts_hold_on_bursts(bursts):
    assert share("A test set's range holds", bursts, 400) >= 0.92
    assert share("A run's range holds", bursts, 400) >= 0.92
    assert share("Equal models get a verdict", bursts, 400) <= 0.07


@pytest.mark.parametrize("bursts", ["Bursts of 1", "Bursts of 5"])
def test_a_promise_holds_for_a_user_who_tries_until_the_export_passes(bursts):
    assert share("The same, for a model at 94.9%", bursts, 300) <= 0.1
