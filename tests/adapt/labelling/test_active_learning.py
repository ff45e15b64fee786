import numpy as np
import torch

from adapt.labelling.active_learning import clue

NONE = np.array([], np.int64)


def clusters(count=40, each=10, width=200):
    generator = torch.Generator().manual_seed(0)
    centres = torch.randn(count, width, generator=generator).repeat_interleave(each, 0)
    return centres + 0.05 * torch.randn(count * each, width, generator=generator)


def test_the_first_images_cover_the_uncertain_clusters_that_have_no_label():
    probabilities = torch.tensor([[0.5, 0.5]] * 200 + [[1.0, 0.0]] * 200)
    labelled = np.array([0, 10, 20])
    chosen = clue(clusters(), probabilities, np.setdiff1d(np.arange(400), labelled), labelled, 100)
    assert len(set(chosen)) == 100 and set(chosen[:25] // 10) >= set(range(3, 20))
    assert not set(chosen[:10] // 10) - set(range(3, 20))


def test_only_candidates_are_chosen_even_among_identical_images():
    chosen = clue(torch.ones(30, 4), torch.eye(2)[[0] * 30], np.arange(5, 12), NONE, 100)
    assert sorted(chosen) == list(range(5, 12))
    assert len(clue(torch.ones(30, 4), torch.eye(2)[[0] * 30], NONE, np.arange(30), 100)) == 0
