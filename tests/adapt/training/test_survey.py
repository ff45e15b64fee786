from types import SimpleNamespace

import pytest
import torch

from adapt.config import Settings
from adapt.training.rounds import Rounds
from adapt.training.survey import apartness, evened, survey_classes


def blobs(counts, seed, shift=0.0):
    centres = 1.2 * torch.randn(5, 32, generator=torch.Generator().manual_seed(0))
    labels, random = torch.repeat_interleave(torch.tensor(counts)), torch.Generator().manual_seed(seed)
    return centres[labels] + torch.randn(len(labels), 32, generator=random) + shift, labels


@pytest.mark.parametrize("counts", [[80] * 5, [300, 300, 30, 30, 0], [600, 20, 20, 20, 20]])
def test_classes_and_their_shares_are_found_in_a_shifted_and_skewed_target(counts):
    target, truth = blobs(counts, seed=2, shift=torch.linspace(-4, 4, 32))
    beliefs = survey_classes(*blobs([60] * 5, seed=1), target, classes=5)
    assert (beliefs.argmax(1) == truth).float().mean() > 0.95
    assert beliefs.mean(0) == pytest.approx(torch.tensor(counts) / sum(counts), abs=0.06)


@pytest.mark.parametrize("target", [torch.ones(1, 32), torch.ones(30, 32), blobs([1, 1, 0, 0, 0], seed=3)[0]])
def test_one_image_or_identical_images_still_give_probabilities(target):
    beliefs = survey_classes(*blobs([5] * 5, seed=1), target, classes=5)
    torch.testing.assert_close(beliefs.sum(1), torch.ones(len(target)))


def test_two_samples_of_one_domain_mingle_and_two_domains_lie_apart():
    source, same = (blobs([80] * 5, seed)[0] for seed in (1, 2))
    assert apartness(source, same) == 0
    assert apartness(source, same.roll(1, 1)) > 0.9


def test_a_slight_pull_moves_doubtful_images_to_the_emptier_class_and_leaves_sure_ones():
    doubtful, sure = (torch.tensor([[p, 1 - p]] * 8 + [[0.001, 0.999]]) for p in (0.8, 0.999))
    assert evened(doubtful, 0.2)[0, 0] < doubtful[0, 0]
    assert evened(doubtful, 1.0).mean(0) == pytest.approx([0.5, 0.5], abs=0.01)
    assert evened(sure, 0.2).mean(0) == pytest.approx(sure.mean(0), abs=0.01)


def test_the_pull_is_dropped_for_a_target_that_stays_uneven_under_it():
    settings = Settings(source="s", target="t", out="o", even_pull=0.4, skew_tolerance=0.06)
    rounds, source = Rounds(SimpleNamespace(classes="abcde"), settings, [], [], None), blobs([60] * 5, seed=1)
    for counts, pull in (([80] * 5, 0.4), ([300, 300, 30, 30, 0], 0.0)):
        target, _ = blobs(counts, seed=2)
        assert torch.equal(
            rounds._beliefs(*source, target, 1.0), survey_classes(*source, target, 5, 1.0, pull)
        )


@pytest.mark.parametrize(("turn", "apart"), [(0, 0.0), (1, 1.0)])
def test_a_cnn_eases_off_only_if_the_domains_mingled_before_training(turn, apart):
    rounds = Rounds(SimpleNamespace(kind="cnn"), None, [], [], None, SimpleNamespace(width=32))
    source, same = (blobs([80] * 5, seed)[0] for seed in (1, 2))
    now_and_at_first = torch.cat([source, source], 1), torch.cat([same, same.roll(turn, 1)], 1)
    assert rounds._apartness(*now_and_at_first) == apart
