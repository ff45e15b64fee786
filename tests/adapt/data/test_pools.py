import numpy as np
import pytest
import torch

from adapt.data.collection import Collection
from adapt.data.domains import Domain
from adapt.data.pools import Pool
from adapt.data.rows import RowCache
from adapt.data.stand_ins import with_stand_ins
from adapt.pseudolabels.estimate import TargetEstimate
from adapt.pseudolabels.label_shift import common_prior


def domain(counts, offset=0):
    """Each image's one feature is its class, plus the offset."""
    labels = np.repeat(np.arange(len(counts)), counts)
    rows = RowCache().allocate(len(labels), (1,), np.float32)
    for label in labels:
        rows.append(np.float32([label + offset]))
    return Domain.split("any", 0, Collection("", [""] * len(labels), labels, rows, rows, {}, ""), 0, seed=0)


def pool_of(target, **options):
    estimate = TargetEstimate(torch.eye(3)[target.images.labels[target.training]], 1.0, **options)
    prior = common_prior([estimate.prior])
    return Pool.of_target(target, target.training, estimate, prior), prior.numpy()


def drawn(pool):
    positions = pool.draw(3000, np.random.default_rng(0))
    return pool.take(positions).flatten().double().numpy().round(1), pool.labels[positions]


def test_a_skewed_target_and_its_source_are_drawn_to_the_same_prior():
    target, prior = pool_of(domain([810, 90, 90]), tolerance=0.1)
    assert prior == pytest.approx([0.6, 0.2, 0.2])
    for pool in (Pool.of_source(domain([100, 500, 100]), prior), target):
        assert np.bincount(drawn(pool)[0].astype(int)) / 3000 == pytest.approx(prior, abs=0.02)


def test_absent_classes_are_carried_over_by_the_shift_of_the_stated_ones():
    target, prior = pool_of(domain([0, 50, 0], offset=8), stated=(1,))
    features, labels = drawn(with_stand_ins(target, [domain([100, 500, 30])], (1,), prior))
    # Three quarters of the move of 8 carry over, and the centres draw together as far as they may.
    assert set(zip(features, labels.argmax(1), strict=True)) == {(6.7, 0), (7, 1), (9, 1), (7.3, 2)}
    assert labels.mean(0) == pytest.approx([1 / 3] * 3, abs=0.02)
