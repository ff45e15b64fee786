"""The frozen recipe's figures on real digits under a shift. A change of the recipe must change them here."""

import numpy as np
import pytest
from scipy import ndimage
from sklearn.datasets import load_digits

from adapt.pipeline import rounds
from benchmarks.saved_features import FeatureSet, embedded, outputs_of

POOL = 600


def slanted_digits():
    """Random features of scikit-learn's digits. The target's are slanted and blurred."""
    digits, projection = load_digits(), np.random.default_rng(0).normal(size=(64, 128)) / 128
    slant = [[1, 0, 0], [0, 1, 0], [0, -0.3, 1]]
    slanted = ndimage.affine_transform(digits.images[1::2], slant, offset=[0, 0, 1.05], order=1)
    sides = digits.images[::2], ndimage.gaussian_filter(slanted, (0, 0.5, 0.5))
    features = [(each.reshape(-1, 64) @ projection).clip(0).astype(np.float32) for each in sides]
    return [FeatureSet(list("0123456789"), features[n], digits.target[n::2], None) for n in (0, 1)]


def test_the_frozen_recipe_keeps_its_accuracy():
    source, target = slanted_digits()
    fitted = rounds.fit(embedded(source, target.features[:POOL]))
    (own,), logits = fitted.trained.state.pseudo_labels, outputs_of(fitted, target.features[POOL:]).logits
    probabilities, truth = logits.softmax(1).numpy(), target.labels[POOL:]
    assert (probabilities.argmax(1) == truth).mean() == pytest.approx(0.822, abs=0.005)
    # The probability of the true class moves with a constant even where no answer does.
    assert own.estimate.pseudo_labels[range(POOL), target.labels[own.rows]].mean() == pytest.approx(
        0.8128, abs=1e-3
    )
    assert probabilities[range(len(truth)), truth].mean() == pytest.approx(0.7705, abs=2e-3)
