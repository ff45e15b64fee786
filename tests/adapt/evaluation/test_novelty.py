import pytest
import torch

from adapt.evaluation.calibration import fit_novelty
from adapt.nn.classifier import Outputs
from adapt.nn.novelty import THRESHOLD
from tests.adapt.pseudolabels.blobs import blobs


def fitted(counts, seed=0, width=200):
    """The fourth class is marked as unknown, and the fifth is not."""
    features, labels = blobs(counts, seed, width=width)
    return fit_novelty(Outputs(features, torch.eye(3)[labels % 3]), labels == 3, 512)


def flagged(novelty, counts, width=200):
    return (novelty(blobs(counts, seed=99, width=width)[0]) > THRESHOLD).float().mean().item()


@pytest.mark.parametrize("counts", [[100, 100, 100, 0, 0], [200, 0, 0, 0, 0], [14, 13, 13, 0, 0]])
def test_about_one_in_twenty_of_the_targets_future_images_is_flagged(counts):
    future = [5 * count for count in counts]
    assert 0.015 < sum(flagged(fitted(counts, seed), future) for seed in range(8)) / 8 < 0.07


def test_a_new_class_is_flagged_and_a_typical_image_scores_zero():
    novelty = fitted([100, 100, 100, 0, 0])
    assert flagged(novelty, [0, 0, 0, 0, 100]) == 1
    assert novelty(blobs([99, 99, 99, 0, 0], seed=9, width=200)[0]).median() == pytest.approx(0, abs=0.2)


def test_unknown_images_in_the_target_are_learnt_as_unfamiliar():
    taught, untaught = fitted([80, 80, 80, 80, 0]), fitted([80, 80, 80, 0, 80])
    assert flagged(taught, [0, 0, 0, 100, 0]) == 1 and flagged(taught, [200, 200, 200, 0, 0]) < 0.1
    assert flagged(untaught, [0, 0, 0, 0, 100]) < 0.5


def test_held_out_images_that_lie_further_out_raise_the_threshold():
    (features, labels), (centres, _) = blobs([100, 100, 100, 0, 0], 0), blobs([100, 100, 100, 0, 0], 1)
    centres = torch.stack([centres[labels == label].mean(0) for label in range(3)])[labels]
    held_out = torch.arange(300) % 25 == 0
    target = Outputs(features.lerp(centres, 0.3 * ~held_out[:, None]), torch.eye(3)[labels])
    plain, told = (fit_novelty(target, labels == 3, 64, mask) for mask in (None, held_out))
    assert flagged(told, [200, 200, 200, 0, 0], 32) < flagged(plain, [200, 200, 200, 0, 0], 32) - 0.1


def test_too_few_distinct_images_give_no_score():
    assert fitted([3, 2, 2, 0, 0]) is None
    assert fit_novelty(Outputs(torch.ones(50, 8), torch.ones(50, 3)), torch.zeros(50, dtype=bool), 64) is None
