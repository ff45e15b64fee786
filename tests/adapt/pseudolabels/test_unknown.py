import pytest
import torch
import torch.nn.functional as F

from adapt.pseudolabels.unknown import Answers, class_support, find_unknown
from tests.adapt.pseudolabels.blobs import blobs

SOURCE, LABELS = blobs([60, 60, 60, 0, 0], seed=0)
KNOWN = F.one_hot(LABELS).float()


def support_of(target):
    centres = F.normalize(KNOWN, p=1, dim=0).T @ SOURCE
    return class_support(SOURCE, KNOWN, target, torch.cdist(target, centres).argmin(1))


def test_classes_that_the_source_lacks_are_found():
    target, labels = blobs([60, 60, 60, 45, 45], seed=1, shift=0.5)
    share, images, _ = find_unknown(target, support_of(target))
    assert share == pytest.approx(1 / 3, abs=0.02) and (images == (labels >= 3)).float().mean() > 0.97


@pytest.mark.parametrize("counts", [[60, 60, 60, 0, 0], [200, 50, 15, 0, 0], [90, 90, 0, 0, 0]])
def test_none_are_found_in_any_mix_of_known_classes(counts):
    target, _ = blobs(counts, seed=1, shift=0.5)
    share, images, _ = find_unknown(target, support_of(target))
    assert share == 0 and not images.any()


def test_the_frames_of_a_video_are_no_class_of_their_own():
    target = blobs([30, 30, 30, 0, 0], seed=1)[0].repeat(12, 1)
    target += 0.1 * torch.randn(target.shape, generator=torch.Generator().manual_seed(0))
    assert find_unknown(target, support_of(target)).share == 0


def test_a_target_too_small_for_groups_gives_no_support():
    assert support_of(blobs([5, 5, 5, 5, 5], seed=1)[0]) is None


def test_a_labelled_sample_measures_the_share_and_its_answers_spread():
    target, labels = blobs([60, 60, 60, 60, 0], seed=1)
    asked, unknown = torch.arange(len(labels)) % 10 == 0, labels == 3
    share, images, _ = find_unknown(target, None, Answers(asked & ~unknown, asked & unknown, unknown[asked]))
    assert share == 0.25 and (images == unknown).float().mean() > 0.97


def test_a_labelled_sample_overrules_the_groups():
    target, labels = blobs([60, 60, 60, 45, 45], seed=1)
    asked = torch.arange(len(labels)) % 10 == 0
    never = torch.zeros_like(asked)
    assert find_unknown(target, support_of(target), Answers(asked, never, never[asked])).share == 0
