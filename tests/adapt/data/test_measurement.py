import numpy as np
import pytest
from scipy.stats import binomtest

from adapt.data.measurement import Measurement, wilson


@pytest.mark.parametrize("right", [0, 13, 50])
def test_the_range_is_wilsons(right):
    interval = binomtest(right, 50).proportion_ci(method="wilson")
    assert wilson(np.arange(50) < right) == pytest.approx((right / 50, *interval), abs=1e-6)


def test_near_copies_count_once():
    hits, frames = np.arange(10) < 7, np.arange(1, 11)
    assert Measurement(hits.repeat(frames), np.arange(10).repeat(frames), {}).interval == wilson(hits)
