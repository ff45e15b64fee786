from types import SimpleNamespace

import numpy as np
import pytest
import torch

from adapt.data.batches import Batches, Pool
from adapt.data.domains import Domain
from adapt.pseudolabels.estimate import TargetEstimate
from adapt.pseudolabels.label_shift import common_prior


class Labelled(SimpleNamespace):
    def __len__(self):
        return len(self.labels)


def domain(counts, held_out=0):
    return Domain.split(
        "any", 0, Labelled(labels=np.repeat(np.arange(len(counts)), counts)), held_out, seed=0
    )


def test_a_skewed_target_and_its_source_are_drawn_to_the_same_mix():
    source, target = domain([100, 500, 100]), domain([810, 90, 90])
    estimate = TargetEstimate(torch.eye(3)[target.images.labels[target.training]], 1.0, tolerance=0.1)
    common = common_prior([estimate.prior])
    mix = common.numpy()
    assert mix == pytest.approx([0.6, 0.2, 0.2])
    for pool in (Pool.of_source(source, mix), Pool.of_target(target, target.training, estimate, common)):
        drawn = pool.domain.images.labels[pool.rows[pool.draw(3000, np.random.default_rng(0))]]
        assert np.bincount(drawn) / 3000 == pytest.approx(mix, abs=0.02)


def test_processes_see_different_images_and_together_see_all():
    batches = Batches([Pool.even(domain([30, 30]))], [], np.ones(2), shape=(5, 2, 6), seed=[0])
    assert sorted(batches.sources[0][1].flatten()) == list(range(60))


def test_held_out_images_never_train_and_small_classes_keep_all_theirs():
    split = domain([200, 3], held_out=15)
    assert len(split.held_out) == 15 and set(split.images.labels[split.held_out]) == {0}
    assert sorted([*split.held_out, *split.training]) == list(range(203))
