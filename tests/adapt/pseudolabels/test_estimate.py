import pytest
import torch

from adapt.pseudolabels.estimate import Features, PseudoLabeller, TargetEstimate, label_shift
from adapt.pseudolabels.propagation import aligned, propagate_evenly
from adapt.pseudolabels.shift import domain_gap
from tests.adapt.pseudolabels.blobs import blobs


def propagated(source, labels, target, alignment=0.0):
    return propagate_evenly(source, torch.eye(5)[labels], target, 1.0, alignment)


@pytest.mark.parametrize("counts", [[80] * 5, [300, 300, 30, 30, 0], [600, 20, 20, 20, 20]])
def test_classes_and_their_shares_are_found_in_a_shifted_and_skewed_target(counts):
    target, truth = blobs(counts, seed=2, shift=torch.linspace(-4, 4, 32))
    pseudo_labels = propagated(*blobs([60] * 5, seed=1), target)
    assert (pseudo_labels.argmax(1) == truth).float().mean() > 0.95
    assert pseudo_labels.mean(0) == pytest.approx(torch.tensor(counts) / sum(counts), abs=0.06)


@pytest.mark.parametrize("target", [torch.ones(1, 32), torch.ones(30, 32), blobs([1, 1, 0, 0, 0], seed=3)[0]])
def test_one_image_or_identical_images_still_give_probabilities(target):
    pseudo_labels = propagated(*blobs([5] * 5, seed=1), target)
    torch.testing.assert_close(pseudo_labels.sum(1), torch.ones(len(target)))


def test_two_samples_of_one_domain_mingle_and_two_domains_lie_apart():
    source, same = (blobs([80] * 5, seed)[0] for seed in (1, 2))
    assert domain_gap(source, same) == 0
    assert domain_gap(source, same.roll(1, 1)) > 0.9


def test_a_slight_pull_moves_doubtful_images_to_the_emptier_class_and_leaves_sure_ones():
    doubtful, sure = (torch.tensor([[p, 1 - p]] * 8 + [[0.001, 0.999]]) for p in (0.8, 0.999))
    assert aligned(doubtful, 0.2)[0, 0] < doubtful[0, 0]
    assert aligned(doubtful, 1.0).mean(0) == pytest.approx([0.5, 0.5], abs=0.01)
    assert aligned(sure, 0.2).mean(0) == pytest.approx(sure.mean(0), abs=0.01)


def test_alignment_is_dropped_for_a_target_that_stays_uneven_under_it():
    pseudo_labeller, (source, labels) = (
        PseudoLabeller(5, alignment=0.4, tolerance=0.06),
        blobs([60] * 5, seed=1),
    )
    for counts, alignment in (([80] * 5, 0.4), ([300, 300, 30, 30, 0], 0.0)):
        target, _ = blobs(counts, seed=2)
        found = pseudo_labeller(Features(source), labels, Features(target)).pseudo_labels
        assert torch.equal(found, propagated(source, labels, target, alignment))


@pytest.mark.parametrize(("turn", "gap"), [(0, 0.0), (1, 1.0)])
def test_a_cnn_has_no_domain_gap_only_if_the_domains_mingled_before_training(turn, gap):
    (source, labels), (same, _) = (blobs([80] * 5, seed) for seed in (1, 2))
    pseudo_labeller, target = PseudoLabeller(5, measures_gap=True), Features(same, same.roll(turn, 1))
    assert pseudo_labeller(Features(source, source), labels, target).domain_gap == gap


def test_a_mildly_uneven_prior_is_taken_as_even():
    pseudo_labels = torch.tensor([[0.45, 0.3, 0.25]])
    assert TargetEstimate(pseudo_labels, 1.0, tolerance=0.1).prior == pytest.approx([1 / 3] * 3)
    assert TargetEstimate(pseudo_labels, 1.0, tolerance=0.0).prior == pytest.approx(pseudo_labels[0])


def test_label_shift_runs_from_an_even_prior_to_a_clearly_uneven_one():
    found = [label_shift(torch.tensor([[p, 1 - p]]), tolerance=0.1) for p in (0.5, 0.65, 0.7, 0.8)]
    assert found == pytest.approx([0, 0, 0.374, 1], abs=1e-3)
