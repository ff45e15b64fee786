from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from adapt import Settings
from adapt.data.collection import Collection
from adapt.data.domains import Data, Domain
from adapt.data.rows import StoredRows
from adapt.pseudolabels.estimate import TargetEstimate, common_prior
from adapt.training.sampler import Pool, batches, with_source_replay
from adapt.training.state import State


def domain(counts, offset=0, held_out=0):
    """Each image's one feature is its class, plus the offset."""
    labels = np.repeat(np.arange(len(counts)), counts)
    rows = StoredRows(np.float32(labels + offset)[:, None])
    return Domain.split("any", 0, Collection("", [""] * len(labels), labels, rows, {}, ""), held_out)


def pool_of(target, **options):
    estimate = TargetEstimate(torch.eye(3)[target.images.labels[target.training]], 1.0, **options)
    prior = common_prior([estimate.prior])
    return Pool.of_target(
        replace(target, labels=0 * target.labels - 1), target.training, estimate, prior
    ), prior.numpy()


def drawn(pool):
    positions = pool.draw(3000, np.random.default_rng(0))
    return pool.take(positions).flatten().double().numpy().round(1), (
        pool.labels if pool.pseudo_labels is None else pool.pseudo_labels
    )[positions]


def test_a_skewed_target_and_its_source_are_drawn_to_the_same_prior():
    target, prior = pool_of(domain([810, 90, 90]), tolerance=0.1)
    assert prior == pytest.approx([0.6, 0.2, 0.2])
    for pool in (Pool.of_source(domain([100, 500, 100]), prior), target):
        assert np.bincount(drawn(pool)[0].astype(int)) / 3000 == pytest.approx(prior, abs=0.02)


def test_absent_classes_are_carried_over_by_the_shift_of_the_stated_ones():
    target, prior = pool_of(domain([0, 50, 0], offset=8), target_classes=(1,))
    features, labels = drawn(with_source_replay(target, [domain([100, 500, 30])], (1,), prior, True))
    # Three quarters of the move of 8 carry over, and the centres draw together as far as they may.
    assert set(zip(features, labels.argmax(1), strict=True)) == {(6.7, 0), (7, 1), (9, 1), (7.3, 2)}
    assert labels.mean(0) == pytest.approx([1 / 3] * 3, abs=0.02)


def test_processes_see_different_images_and_together_see_all():
    settings = Settings(source="s", target="t", out="o", method="source-only", batch_size=6)
    model, seen = SimpleNamespace(config=SimpleNamespace(classes=range(60))), []
    for rank in (0, 1):
        fabric = SimpleNamespace(world_size=2, global_rank=rank, device=torch.device("cpu"))
        state = State(model, Data([domain([1] * 60)], []), settings, 5, fabric)
        seen += [label for batch in batches(state, 0) for label in batch.sources[0].labels.tolist()]
    assert sorted(seen) == list(range(60))


def test_held_out_images_never_train_and_small_classes_keep_all_theirs():
    split = domain([200, 3], held_out=15)
    assert len(split.held_out) == 15 and set(split.labels[split.held_out]) == {0}
    assert sorted([*split.held_out, *split.training]) == list(range(203))
