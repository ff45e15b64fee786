from dataclasses import fields
from typing import get_args

import pytest
import torch

from adapt.config import Settings
from adapt.data.augmentation import VIEWS, Augmentation


@pytest.fixture
def copies():
    torch.manual_seed(0)
    return torch.rand(1, 3, 16, 16).repeat(32, 1, 1, 1)


@pytest.mark.parametrize("name", [field.name for field in fields(Augmentation) if field.name != "blur"])
def test_each_image_gets_its_own_parameters_and_stays_in_range(copies, name):
    original = copies.clone()
    perturbed = Augmentation(**{name: 0.5})(copies)
    assert len(perturbed.flatten(1).unique(dim=0)) > 1
    assert perturbed.shape == copies.shape and perturbed.min() >= 0 and perturbed.max() <= 1
    assert torch.equal(copies, original)


def test_blur_smooths_and_keeps_the_brightness(copies):
    blurred = Augmentation(blur=1.0)(copies)
    assert blurred.std() < copies.std() / 2
    assert abs(blurred.mean() - copies.mean()) < 0.01


def test_images_are_mirrored_only_on_request(copies):
    assert torch.equal(Augmentation()(copies), copies)
    perturbed = Augmentation()(copies, mirror=True)
    same, mirrored = ((perturbed - each).abs().amax((1, 2, 3)) < 1e-5 for each in (copies, copies.flip(3)))
    assert (same ^ mirrored).all() and 8 < mirrored.sum() < 24


def test_the_settings_offer_every_pair_of_views():
    assert set(get_args(Settings.model_fields["augmentation"].annotation)) == set(VIEWS)
