import pytest
import torch
import torch.nn.functional as F

from adapt.pseudolabels.estimate import Features, PseudoLabeller
from adapt.pseudolabels.linear import narrowed, ridge, whitened
from adapt.pseudolabels.shift import FrozenTarget, ShiftType, shift_features, skill
from tests.adapt.pseudolabels.blobs import blobs

SOURCE, LABELS = blobs([60] * 5, seed=1)


def estimate_of(target, **options):
    return PseudoLabeller(5, shared_space=True, **options)(Features(SOURCE), LABELS, Features(target))


def accuracy(estimate, truth):
    return (estimate.pseudo_labels.argmax(1) == truth).float().mean()


@pytest.mark.parametrize("counts", [[80] * 5, [200, 110, 60, 35, 20]])
def test_a_shifted_domain_is_adapted_to(counts):
    target, truth = blobs(counts, seed=2, shift=torch.linspace(-4, 4, 32))
    estimate = estimate_of(target)
    assert estimate.shift_type.adapts and accuracy(estimate, truth) > 0.97
    assert estimate.prior == pytest.approx(torch.tensor(counts) / sum(counts), abs=0.03)


@pytest.mark.parametrize("counts", [[0, 200, 0, 0, 0], [100, 0, 0, 100, 0]])
def test_a_narrow_target_keeps_its_names_and_no_class_is_switched_off(counts):
    target, truth = blobs(counts, seed=2, shift=0.2)
    estimate = estimate_of(target)
    assert not estimate.shift_type.adapts and estimate.domain_gap == 0 and accuracy(estimate, truth) > 0.97
    bias = estimate.prior_bias(1.0)
    assert bias.argmax() in truth and bias.min() > -2.5


def more_classes_than_features(present):
    """Of 200 classes. The target holds the first few, and has moved if it holds them all."""
    random = torch.Generator().manual_seed(0)
    centres, offset = torch.randn(200, 64, generator=random), 1.5 * torch.randn(64, generator=random)
    labels, truth = torch.arange(1000) % 200, torch.arange(800) % present
    source, target = (
        centres[own] + 1.2 * torch.randn(len(own), 64, generator=random) for own in (labels, truth)
    )
    return source, labels, target + offset * (present == 200), truth


@pytest.mark.parametrize(("present", "adapts"), [(200, True), (1, False)])
def test_with_more_classes_than_features_only_a_moved_target_is_adapted_to(present, adapts):
    source, labels, target, truth = more_classes_than_features(present)
    estimate = PseudoLabeller(200, shared_space=True)(Features(source), labels, Features(target))
    assert estimate.shift_type.adapts == adapts and accuracy(estimate, truth) > 0.85


def test_a_move_is_seen_though_the_class_centres_span_all_directions():
    source, labels, target, _ = more_classes_than_features(200)
    seen = FrozenTarget.seen_from(source, F.one_hot(labels).float(), target)
    assert shift_features(seen).displacement > -1


def test_the_unit_of_the_features_changes_nothing():
    target, _ = blobs([200, 110, 60, 35, 20], seed=2, shift=1.0)
    usual = estimate_of(target)
    larger = PseudoLabeller(5, shared_space=True)(Features(64 * SOURCE), LABELS, Features(64 * target))
    torch.testing.assert_close(usual.pseudo_labels, larger.pseudo_labels, atol=1e-3, rtol=0)
    assert usual.shift_type.domain_shift == pytest.approx(larger.shift_type.domain_shift, abs=1e-3)


@pytest.mark.parametrize("shared_space", [False, True])
@pytest.mark.parametrize("counts", [[0, 200, 0, 0, 0], [100, 0, 0, 100, 0]])
def test_stated_classes_settle_a_narrow_and_shifted_target(counts, shared_space):
    target, truth = blobs(counts, seed=2, shift=torch.linspace(-4, 4, 32))
    pseudo_labeller = PseudoLabeller(
        5, shared_space=shared_space, target_classes=tuple(truth.unique().tolist())
    )
    estimate = pseudo_labeller(Features(SOURCE), LABELS, Features(target))
    assert estimate.shift_type is None and accuracy(estimate, truth) > 0.97
    assert estimate.prior == pytest.approx([0.2] * 5, abs=0.02)


@pytest.mark.parametrize("target", [torch.ones(1, 32), torch.ones(30, 32), SOURCE[:2]])
def test_one_image_or_identical_images_still_get_a_type_of_shift(target):
    estimate = estimate_of(target)
    torch.testing.assert_close(estimate.pseudo_labels.sum(1), torch.ones(len(target)))
    assert 0 <= estimate.shift_type.domain_shift <= 1


@pytest.mark.parametrize(
    ("probability", "disagreement", "ambiguous"),
    [(0.6, 0.5, True), (0.3, 0.5, True), (0.6, 0.05, False), (0.999, 0.5, False)],
)
def test_only_weak_evidence_about_different_models_is_ambiguous(probability, disagreement, ambiguous):
    assert ShiftType(probability, disagreement).ambiguous == ambiguous


@pytest.mark.parametrize("opinion", ["second", "by_name"])
def test_a_second_opinion_tells_apart_what_the_backbone_cannot(opinion):
    (target, truth), merged = blobs([80] * 5, seed=2), torch.tensor([0, 0, 2, 3, 4])
    centres = torch.stack([SOURCE[label == LABELS].mean(0) for label in range(5)])
    sides = [
        (
            features - centres[labels] + centres[merged[labels]],
            features if opinion == "second" else F.one_hot(labels).float(),
        )
        for features, labels in ((SOURCE, LABELS), (target, truth))
    ]
    pseudo_labeller, shifted = PseudoLabeller(5, shared_space=True), ShiftType(1.0, 0.0)
    alone = pseudo_labeller(Features(sides[0][0]), LABELS, Features(sides[1][0]), shifted)
    source, target = (Features(own, **{opinion: other}) for own, other in sides)
    assert (
        accuracy(alone, truth)
        < 0.85
        < 0.93
        < accuracy(pseudo_labeller(source, LABELS, target, shifted), truth)
    )


@pytest.mark.parametrize(
    ("names", "expected"), [([0, 1, 2, 3, 4], 1), ([0, 1, 3, 4, 2], 0), ([1, 2, 3, 4, 0], 0)]
)
def test_names_count_only_as_far_as_they_beat_luck_on_the_source(names, expected):
    scores = F.one_hot(torch.tensor(names)[LABELS]).float()
    assert skill(scores, F.one_hot(LABELS).float()) == pytest.approx(expected, abs=1e-5)


def test_narrowing_wide_features_changes_no_vote_and_no_neighbour():
    wide, labels = blobs([8] * 5, seed=3, width=300)
    narrow, known = narrowed(wide), F.one_hot(labels).float()
    assert narrow.shape == (40, 40)
    torch.testing.assert_close(*(x @ ridge(x, known, 1.0) for x in (wide, narrow)), atol=1e-3, rtol=0)
    torch.testing.assert_close(
        *(z @ z.T for z in (whitened(wide, 300), whitened(narrow, 300))), atol=0.01, rtol=0
    )
