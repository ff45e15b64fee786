import numpy as np
import pytest

from adapt.images.overlay import overlay


@pytest.mark.parametrize("colour", [(0,), (255, 255, 255), (255, 0, 0)])
def test_the_peak_is_the_brightest_part_of_a_plain_picture(colour):
    picture = np.full((40, 60, len(colour)), colour, np.uint8)
    laid = overlay(picture, np.array([[-5, 0, 0.02], [0, 0.01, np.nan]]))
    y, x = np.unravel_index(np.asarray(laid.convert("L")).argmax(), (40, 60))
    assert (laid.size, laid.mode, y // 20, x // 20) == ((60, 40), "RGB", 0, 2)


def test_a_map_with_no_heat_shows_none():
    assert len(overlay(np.zeros((8, 8, 3), np.uint8), -np.eye(2)).getcolors()) == 1
