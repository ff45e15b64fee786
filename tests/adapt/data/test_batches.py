from types import SimpleNamespace

import numpy as np

from adapt.data.batches import Batches
from adapt.data.domains import Domain
from adapt.data.pools import Pool


class Labelled(SimpleNamespace):
    inputs = None

    def __len__(self):
        return len(self.labels)


def domain(counts, held_out=0):
    return Domain.split(
        "any", 0, Labelled(labels=np.repeat(np.arange(len(counts)), counts)), held_out, seed=0
    )


def test_processes_see_different_images_and_together_see_all():
    batches = Batches([Pool.even(domain([30, 30]))], [], np.ones(2), shape=(5, 2, 6), seed=[0])
    assert sorted(batches.sources[0][1].flatten()) == list(range(60))


def test_held_out_images_never_train_and_small_classes_keep_all_theirs():
    split = domain([200, 3], held_out=15)
    assert len(split.held_out) == 15 and set(split.images.labels[split.held_out]) == {0}
    assert sorted([*split.held_out, *split.training]) == list(range(203))
