from types import SimpleNamespace

import numpy as np
import pytest

from adapt.data.batches import Batches, Pool, common_mix, skew, trusted_shares
from adapt.data.domains import Domain


class Labelled(SimpleNamespace):
    def __len__(self):
        return len(self.labels)


def domain(counts, held_out=0):
    return Domain.split(
        "any", 0, Labelled(labels=np.repeat(np.arange(len(counts)), counts)), held_out, seed=0
    )


def test_a_skewed_target_and_its_source_are_drawn_to_the_same_mix():
    source, target = domain([100, 500, 100]), domain([810, 90, 90])
    beliefs = np.eye(3)[target.images.labels[target.training]]
    shares = trusted_shares(beliefs, tolerance=0.1)
    mix = common_mix([shares])
    assert mix == pytest.approx([0.6, 0.2, 0.2])
    for pool in (Pool.of_source(source, mix), Pool(target, target.training, beliefs @ (mix / shares))):
        drawn = pool.domain.images.labels[pool.rows[pool.draw(3000, np.random.default_rng(0))]]
        assert np.bincount(drawn) / 3000 == pytest.approx(mix, abs=0.02)


def test_mildly_uneven_shares_are_taken_as_even():
    beliefs = np.array([[0.45, 0.3, 0.25]])
    assert trusted_shares(beliefs, tolerance=0.1) == pytest.approx([1 / 3] * 3)
    assert trusted_shares(beliefs, tolerance=0.0) == pytest.approx(beliefs[0])


def test_skew_runs_from_even_shares_to_clearly_uneven_ones():
    assert [skew(np.array([[p, 1 - p]]), tolerance=0.1) for p in (0.5, 0.65, 0.7, 0.8)] == pytest.approx(
        [0, 0, 0.374, 1], abs=1e-3
    )


def test_processes_see_different_images_and_together_see_all():
    batches = Batches([Pool.even(domain([30, 30]))], [], np.ones(2), shape=(5, 2, 6), seed=[0])
    assert sorted(batches.sources[0][1].flatten()) == list(range(60))


def test_held_out_images_never_train_and_small_classes_keep_all_theirs():
    split = domain([200, 3], held_out=15)
    assert len(split.held_out) == 15 and set(split.images.labels[split.held_out]) == {0}
    assert sorted([*split.held_out, *split.training]) == list(range(203))
