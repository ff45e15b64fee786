import numpy as np
import pytest
import torch

from adapt.data.augmentation import IMAGES_PROBED, IMAGES_TURNED, find_invariances, probe_rows

CLASSES, SIDE = 12, 8


def source(first_two_differ_by):
    """Noisy copies of one pattern for each class. All are symmetric and grey, but for the first two."""
    torch.manual_seed(0)
    half = torch.rand(CLASSES, SIDE, SIDE // 2, 1)
    patterns = torch.cat([half, half.flip(2)], 2).repeat(1, 1, 1, 3)
    if first_two_differ_by == "side":
        patterns[0] = torch.rand(SIDE, SIDE, 1)
        patterns[1] = patterns[0].flip(1)
    if first_two_differ_by == "colour":
        patterns[0] = torch.rand(SIDE, SIDE, 3)
        patterns[1] = patterns[0].roll(1, 2)
    labels = torch.arange(IMAGES_PROBED) % CLASSES
    return (200 * patterns[labels] + 50 * torch.rand(IMAGES_PROBED, SIDE, SIDE, 3)).byte(), labels


def encode(pixels):
    return pixels.flatten(1).float()


@pytest.mark.parametrize(
    ("difference", "expected"),
    [("shape", (True, True)), ("side", (False, True)), ("colour", (True, False))],
)
def test_a_change_that_confuses_two_of_many_classes_is_left_out(difference, expected):
    found = find_invariances(encode, *source(difference))
    assert (found["mirror"], found["recolour"]) == expected


def test_only_images_with_no_up_and_down_are_turned():
    pixels, labels = source("shape")
    at_any_angle = torch.stack([each.rot90(int(torch.randint(4, ()))) for each in pixels])
    assert find_invariances(encode, at_any_angle, labels)["rotate"]
    assert not find_invariances(encode, pixels, labels)["rotate"]
    assert not find_invariances(encode, at_any_angle[:, 1:], labels)["rotate"]


def test_classes_that_are_each_other_turned_are_never_turned():
    torch.manual_seed(0)
    labels, arrow = torch.randint(4, (IMAGES_PROBED,)), torch.rand(SIDE, SIDE, 3)
    arrows = torch.stack([arrow.rot90(turns) for turns in range(4)])[labels]
    pixels = (200 * arrows + 50 * torch.rand_like(arrows)).byte()
    assert not find_invariances(encode, pixels, labels)["rotate"]


def test_noise_is_not_taken_for_harm():
    pixels, labels = source("shape")
    assert all(find_invariances(encode, torch.randint_like(pixels, 255), labels).values())


def test_grey_images_are_not_encoded_in_grey_again():
    pixels, labels = source("side")
    grey, counts = pixels[..., :1].repeat(1, 1, 1, 3), []
    find_invariances(lambda each: counts.append(len(each)) or encode(each), grey, labels)
    assert counts == [IMAGES_PROBED, IMAGES_PROBED, IMAGES_TURNED]


def test_a_rare_class_gives_all_its_images():
    labels = np.repeat([0, 1], [2000, 20])
    assert np.bincount(labels[probe_rows(labels)]).tolist() == [IMAGES_PROBED - 20, 20]
