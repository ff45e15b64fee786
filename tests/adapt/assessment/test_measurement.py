import numpy as np
import pytest
from scipy.stats import binomtest

from adapt.assessment.measurement import measured
from adapt.assessment.scores import choose_step


@pytest.mark.parametrize("right", [0, 13, 50])
def test_without_hints_the_range_is_wilsons(right):
    interval = binomtest(right, 50).proportion_ci(method="wilson")
    assert measured(np.arange(50) < right) == pytest.approx((right / 50, *interval), abs=1e-6)


def test_hints_narrow_the_range_and_it_still_holds():
    random = np.random.default_rng(0)
    hints = random.beta(1.2, 0.4, (1000, 50))
    hits = random.random(hints.shape) < hints
    helped = np.array([measured(*each, 0.75) for each in zip(hits, hints, strict=True)])
    plain = np.array([measured(each) for each in hits])
    assert ((helped[:, 1] <= 0.75) & (helped[:, 2] >= 0.75)).mean() > 0.93
    assert (helped[:, 2] - helped[:, 1]).mean() < 0.85 * (plain[:, 2] - plain[:, 1]).mean()


def test_withheld_labels_choose_the_model_where_they_differ_by_more_than_noise():
    def candidates(*accuracies):
        return [
            {"step": step, "cluster_agreement": 0, "measured_accuracy": accuracy, "measured_images": 25}
            for step, accuracy in enumerate(accuracies)
        ]

    assert choose_step(candidates(0.9, 0.6)) == 0 and choose_step(candidates(0.9, 0.8)) == 1
