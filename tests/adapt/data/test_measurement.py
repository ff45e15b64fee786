import numpy as np
import pytest
from scipy.stats import binomtest

from adapt.data.intervals import paired_difference, wilson
from adapt.data.measurement import Measurement


@pytest.mark.parametrize("right", [0, 13, 50])
def test_the_range_is_wilsons(right):
    interval = binomtest(right, 50).proportion_ci(method="wilson")
    assert wilson(np.arange(50) < right) == pytest.approx((right / 50, *interval), abs=1e-6)


def test_near_copies_count_once():
    hits, frames = np.arange(10) < 7, np.arange(1, 11)
    assert Measurement(hits.repeat(frames), np.arange(10).repeat(frames), {}).interval == wilson(hits)


@pytest.mark.parametrize(("gained", "lost"), [(0.02, 0.02), (0.15, 0.15), (0.2, 0.03), (0.01, 0.06)])
def test_the_paired_interval_holds_the_true_difference(gained, lost):
    draws = np.random.default_rng(0).choice(3, (2000, 100), p=[gained, lost, 1 - gained - lost])
    _, low, high = np.transpose([paired_difference(each != 0, each != 1) for each in draws])
    assert 0.935 < np.mean((low <= gained - lost) & (gained - lost <= high)) < 0.999
