from math import exp, log

import pytest
import torch

from adapt import mec_loss
from adapt.tasks.losses import consistency_loss, diversity_loss, entropy_loss, mcc_loss

FIRST = torch.tensor([[0.7, 0.2, 0.1], [0.5, 0.4, 0.1]]).log()
SECOND = torch.tensor([[0.6, 0.3, 0.1], [0.1, 0.4, 0.5]]).log()


def test_mec_takes_the_class_on_which_both_views_agree_most():
    # For the second image that is the middle class, which neither view ranks first.
    wanted = (-log(0.7 * 0.6) / 2 - log(0.4 * 0.4) / 2) / 2
    assert mec_loss(FIRST + 3, SECOND - 1).item() == pytest.approx(wanted)


def test_mec_pulls_both_views_toward_that_class():
    first, second = (logits[1:].clone().requires_grad_() for logits in (FIRST, SECOND))
    mec_loss(first, second).backward()
    torch.testing.assert_close(first.grad, torch.tensor([[0.5, 0.4 - 1, 0.1]]) / 2)
    torch.testing.assert_close(second.grad, torch.tensor([[0.1, 0.4 - 1, 0.5]]) / 2)


def test_a_prior_changes_only_the_choice_of_class():
    prior = torch.tensor([[0.01, 0.98, 0.01]]).log()
    assert mec_loss(FIRST[:1], SECOND[:1], prior).item() == pytest.approx(-log(0.2 * 0.3) / 2)


def test_entropy():
    assert entropy_loss(FIRST[:1]).item() == pytest.approx(-sum(p * log(p) for p in (0.7, 0.2, 0.1)))


def test_consistency_ignores_images_below_the_teachers_threshold():
    assert consistency_loss(FIRST, SECOND).item() == pytest.approx((0.02 + 0.32) / 6)
    assert consistency_loss(FIRST, SECOND, threshold=0.55).item() == pytest.approx(0.02 / 6)


def test_class_confusion():
    rows = [(0.9, 0.1), (0.4, 0.6)]
    weights = [1 + exp(sum(p * log(p) for p in row)) for row in rows]
    matrix = [
        [sum(w * row[i] * row[j] for w, row in zip(weights, rows, strict=True)) for j in (0, 1)]
        for i in (0, 1)
    ]
    wanted = (matrix[0][1] / sum(matrix[0]) + matrix[1][0] / sum(matrix[1])) / 2
    assert mcc_loss(2.5 * torch.tensor(rows).log()).item() == pytest.approx(wanted)


def test_diversity_is_zero_at_the_expected_shares_and_grows_with_collapse():
    shares = torch.tensor([0.6, 0.3, 0.1])
    assert diversity_loss(FIRST, shares).item() == pytest.approx(0, abs=1e-6)
    assert diversity_loss(torch.tensor([[0.0, 0.0, 200.0]] * 2), shares).item() == pytest.approx(log(10))


def test_diversity_leaves_alone_a_batch_that_is_too_small_to_show_the_shares():
    sure = 200 * torch.eye(8, 31)
    assert diversity_loss(sure, torch.full([31], 1 / 31)).item() == 0
    assert diversity_loss(sure[:, :12], torch.full([12], 1 / 12)).item() == pytest.approx(log(12 / 8))
