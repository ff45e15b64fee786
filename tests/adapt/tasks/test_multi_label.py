import numpy as np
import pytest
import torch
from sklearn import metrics
from sklearn.linear_model import LogisticRegression

from adapt.evaluation.calibration import fit_thresholds
from adapt.pseudolabels.estimate import Features
from adapt.pseudolabels.label_sets import SetCorrection, SetLabeller
from adapt.tasks.losses import binary_mec_loss
from adapt.tasks.multi_label import MultiLabel
from adapt.tasks.precision import SetScores, mean_average_precision, precision_gain, precision_interval

SHARES = np.array([0.5, 0.3, 0.05, 0.05])


def sample(count, seed, skill=2.0):
    random = np.random.default_rng(seed)
    truth = (random.random((count, len(SHARES))) < SHARES).astype(int)
    return truth, skill * truth + random.normal(size=truth.shape)


def test_the_scores_are_scikit_learns_also_with_ties_and_unknown_labels():
    truth, scores = sample(300, 0)
    truth[::7, 1], scores = -1, scores.round()
    found = SetScores(list("abcd"), truth, scores, scores >= 1)
    for name, own, column in zip("abcd", truth.T, scores.T, strict=True):
        own, column = own[own >= 0], column[own >= 0]
        assert found.average_precision[name] == pytest.approx(metrics.average_precision_score(own, column))
        assert found.recall[name] == pytest.approx(metrics.recall_score(own, column >= 1))
        assert found.precision[name] == pytest.approx(metrics.precision_score(own, column >= 1))


def test_the_range_holds_the_true_figure_and_counts_a_scene_once():
    wanted = mean_average_precision(*sample(100_000, 0))
    ranges = [precision_interval(*sample(80, seed), np.arange(80))[1:] for seed in range(1, 101)]
    assert sum(low <= wanted <= high for low, high in ranges) >= 92
    truth, scores = sample(20, 1)
    alone = precision_interval(truth, scores, np.arange(20))
    repeated = precision_interval(truth.repeat(9, 0), scores.repeat(9, 0), np.arange(20).repeat(9))
    assert repeated == pytest.approx(alone)


def test_a_gain_is_clear_only_where_there_is_one():
    (truth, old), new, scenes = sample(200, 0, skill=1), sample(200, 0, skill=3)[1], np.arange(200)
    assert precision_gain(truth, old, new, scenes)[1] > 0
    assert precision_gain(truth[:4], old[:4], new[:4], scenes[:4])[1] < 0


@pytest.mark.parametrize(
    ("log_odds", "signs"), [(None, [-1, 1, 0]), (torch.tensor([[-6.0, 6, 6]]), [1, -1, -1])]
)
def test_the_views_agree_on_each_class_by_itself(log_odds, signs):
    first = torch.tensor([[3.0, -3.0, 1.0]], requires_grad=True)
    binary_mec_loss(first, torch.tensor([[1.0, 1.0, -1.0]]), log_odds).backward()
    assert first.grad.sign().tolist() == [signs]


def test_an_unknown_label_teaches_nothing():
    logits = torch.zeros(1, 3, requires_grad=True)
    MultiLabel().labelled_loss(logits, torch.tensor([[1, 0, -1]], dtype=torch.int8), 0.1).backward()
    assert logits.grad.sign().tolist() == [[-1, 1, 0]]


def shifted(seed, strength):
    truth = torch.from_numpy(sample(600, seed)[0])
    directions = torch.randn(4, 40, generator=torch.Generator().manual_seed(0))
    noise = torch.randn(600, 40, generator=torch.Generator().manual_seed(seed))
    return Features(strength * truth.float() @ directions + noise), truth


def test_a_rare_class_that_the_shift_has_weakened_keeps_its_images():
    (source, known), (target, truth) = shifted(1, 1.0), shifted(2, 0.5)
    plain = LogisticRegression().fit(source.current, known[:, 2]).predict(target.current)
    assert plain.sum() < 0.2 * truth[:, 2].sum()
    given = SetLabeller(4)(source, known, target).pseudo_labels > 0.5
    assert ((given & (truth > 0)).sum(0) / truth.sum(0)).min() > 0.4


def test_labels_mend_the_images_that_have_none():
    target, truth = shifted(2, 1.0)
    given = truth.masked_fill(torch.arange(600)[:, None] >= 100, -1)
    found = SetCorrection(target.views, torch.full((600, 4), 0.3))(given)
    assert mean_average_precision(truth[100:].numpy(), found[100:].numpy()) > 0.8


def test_labels_move_the_threshold_of_a_class_that_the_model_is_shy_of():
    truth, scores = map(torch.from_numpy, sample(400, 0, skill=4))
    logits = (scores - torch.tensor([2, 5, 2, 2])).float()
    temperature, thresholds = fit_thresholds(logits, (logits[:100], truth[:100]))
    given = (logits / temperature).sigmoid()[:, 1] >= thresholds[1]
    assert metrics.f1_score(truth[:, 1].numpy(), given.numpy()) > 0.9
