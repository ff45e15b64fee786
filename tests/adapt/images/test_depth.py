import imagecodecs
import numpy as np
import pytest

from adapt.images import FIRST_RELEASE, PER_FILE, ImageError, PixelSpec, decode, fit_range
from tests.image_variants import clean_picture, encode
from tests.scientific_variants import NO_DATA, dicom, in_bits, tiff

RAMP = np.arange(256).reshape(16, 16).repeat(2, 0).repeat(2, 1)


def grey(data, rule=PER_FILE):
    return decode(data, PixelSpec(32, 1, rule))[..., 0].astype(int)


def saved(folder, *files):
    for number, data in enumerate(files):
        (folder / str(number)).write_bytes(data)
    return [str(folder / str(number)) for number in range(len(files))]


@pytest.mark.parametrize(
    ("values", "odd", "count", "save"),
    [
        (in_bits(RAMP, 12), [65535, 20000, 5000], 3, tiff),
        (RAMP / 255, [1e6, -40, np.nan], 3, tiff),
        (in_bits(RAMP, 10), 65535, 300, tiff),
        (RAMP / np.float32(255), -9999, 300, tiff),
        (RAMP / np.float32(255), np.finfo("f4").min, 300, tiff),
        (RAMP / np.float32(255), 7.1, 300, lambda values: tiff(values, extratags=[(NO_DATA, "s", 0, "7.1")])),
        (in_bits(RAMP, 12).astype("i2"), -2000, 300, lambda values: dicom(values, PixelPaddingValue=-2000)),
    ],
)
def test_hot_pixels_and_missing_data_do_not_set_the_range(values, odd, count, save):
    values = values.copy()
    values.flat[100 : 100 + count] = odd
    assert np.array_equal(grey(save(values)).flat[400:], RAMP.flat[400:])


def test_a_few_bright_spots_on_an_even_ground_are_the_picture():
    values = np.zeros((32, 32), "u2")
    values[0, :2] = 4095, 2048
    assert grey(tiff(values))[0, :3].tolist() == [255, 128, 0]


@pytest.mark.parametrize("values", [(RAMP + 29000).astype("u2"), RAMP / 12 + 280.1, RAMP / 1e6])
def test_a_narrow_band_of_values_keeps_its_contrast(values):
    assert np.abs(grey(tiff(values)) - RAMP).max() <= 1


def test_one_range_keeps_a_domains_dark_images_dark(tmp_path):
    bright, dark = tiff(in_bits(RAMP, 12)), tiff(in_bits(RAMP, 12) // 5)
    rule = fit_range(saved(tmp_path, dark, b"no image", bright, encode(clean_picture())))
    assert rule == (0, 4095) and (grey(bright, rule).max(), grey(dark, rule).max()) == (255, 51)


def test_a_domain_without_deep_images_has_no_range(tmp_path):
    windowed = dicom(in_bits(RAMP, 12), WindowCenter=40, WindowWidth=400)
    assert fit_range(saved(tmp_path, encode(clean_picture()), windowed)) == PER_FILE


def test_a_range_leaves_alone_what_is_in_other_units():
    assert np.array_equal(grey(tiff(RAMP / 255), (0, 4095)), RAMP)
    assert np.array_equal(grey(tiff(in_bits(RAMP, 12)), (0, 1)), RAMP)
    assert np.array_equal(grey(tiff(RAMP.astype("u1")), (0, 4095)), RAMP)


def test_the_first_releases_rule_stays_as_it_was():
    assert grey(tiff(in_bits(RAMP, 10)), FIRST_RELEASE).max() == 64
    colour = np.random.default_rng(0).integers(0, 2**16, (32, 32, 3), "u2")
    for data in (tiff(colour), imagecodecs.png_encode(colour)):
        assert np.array_equal(decode(data, PixelSpec(32, 3, FIRST_RELEASE)), colour >> 8)
    channels = tiff(np.stack([RAMP, ~RAMP]).astype("u1"), imagej=True, metadata={"axes": "CYX"})
    assert np.array_equal(grey(channels, FIRST_RELEASE), RAMP)


def test_the_channels_of_an_ome_stack_are_found_among_its_slices():
    stack = np.random.default_rng(0).integers(0, 256, (3, 2, 32, 32), "u1")
    data = tiff(stack, ome=True, metadata={"axes": "CZYX"}, photometric="minisblack")
    assert np.array_equal(decode(data, PixelSpec(32, 3)), np.dstack(stack[:, 0]))


def test_a_sigmoid_window_follows_the_standards_formula():
    data = dicom(RAMP.astype("u2"), WindowCenter=100, WindowWidth=80, VOILUTFunction="SIGMOID")
    assert np.abs(grey(data) - 255 / (1 + np.exp(-4 * (RAMP - 100) / 80))).max() < 0.51


@pytest.mark.parametrize("count", [2, 4, 13])
def test_other_numbers_of_bands_are_named(count):
    bands = np.zeros((count, 8, 8), "u2")
    for data in (
        tiff(bands, photometric="minisblack", planarconfig="separate"),
        tiff(bands.T.astype("u1"), photometric="minisblack", planarconfig="contig"),
        tiff(bands, imagej=True, metadata={"axes": "CYX"}),
    ):
        with pytest.raises(ImageError, match=f"{count} bands.*save the one or three"):
            grey(data)
