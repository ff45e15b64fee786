import struct
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from PIL import Image, ImageFile
from PIL.JpegImagePlugin import JpegImageFile

from adapt.images import Header, PixelSpec, decode, probe
from tests.image_variants import STORED_AS, clean_picture, encode, encode_turned, variants

pytestmark = pytest.mark.filterwarnings("ignore:::PIL")  # about the metadata that some variants damage

COLOUR, GREY = PixelSpec(32, 3), PixelSpec(28, 1)


def difference(first, second):
    return np.abs(first.astype(int) - second).mean()


def grey_levels(values, dtype, **options):
    """What each of a row of deep values decodes to."""
    square = Image.fromarray(np.tile(np.array(values, dtype), (len(values), 1)))
    return decode(encode(square, "TIFF", **options), PixelSpec(len(values), 1))[0, :, 0].tolist()


@pytest.mark.parametrize("name", variants())
def test_an_image_as_people_save_it_gives_the_clean_pixels(name, tmp_path):
    data, reference, tolerance = variants()[name]
    misnamed = tmp_path / "picture.JPG"
    misnamed.write_bytes(data)
    for spec in (COLOUR, GREY):
        pixels = decode(data, spec)
        assert (pixels.dtype, pixels.shape) == (np.uint8, (spec.size, spec.size, spec.channels))
        assert difference(pixels, decode(reference, spec)) <= tolerance
        assert np.array_equal(decode(misnamed, spec), pixels)


def test_the_whole_picture_is_stretched_with_the_bicubic_filter():
    picture = clean_picture()
    expected = picture.resize((32, 32), Image.Resampling.BICUBIC)
    assert np.array_equal(decode(encode(picture), COLOUR), expected)


def test_colour_becomes_luma_and_grey_fills_three_channels():
    assert (decode(encode(Image.new("RGB", (1, 1), "red")), GREY) == 76).all()
    assert (decode(encode(Image.new("L", (300, 2), 90)), COLOUR) == 90).all()


def test_the_pixels_can_be_written_to():
    assert decode(encode(clean_picture()), COLOUR).flags.writeable


def test_partial_transparency_is_blended_with_white():
    assert decode(encode(Image.new("RGBA", (4, 4), (0, 0, 255, 51))), COLOUR)[0, 0].tolist() == [
        204,
        204,
        255,
    ]


def test_a_cmyk_profile_decides_what_the_inks_look_like():
    # A press on which only the black ink shows: a table from the 16 corners of CMYK to Lab.
    ramp, corners = bytes(range(256)), bytes([255, 128, 128, 0, 128, 128]) * 8
    table = b"mft1" + struct.pack(">4x3Bx9i", 4, 3, 2, *(65536 * np.eye(3, dtype=int).ravel()))
    table += ramp * 4 + corners + ramp * 3
    header = struct.pack(">I4xI12s12x4s88x", 144 + len(table), 0x02100000, b"prtrCMYKLab ", b"acsp")
    profile = header + struct.pack(">I4sII", 1, b"A2B0", 144, len(table)) + table
    cyan = Image.new("CMYK", (8, 8), (255, 0, 0, 0))
    assert decode(encode(cyan, "JPEG"), COLOUR)[..., 0].max() < 5
    assert decode(encode(cyan, "JPEG", icc_profile=profile), COLOUR).min() > 250


@pytest.mark.parametrize(
    ("values", "dtype", "expected"),
    [
        ([0, 50 * 257, 100 * 257], "u2", [0, 50, 100]),
        ([0, 0.2, 0.4], "f4", [0, 51, 102]),
        ([0, 0.5, 2.5], "f4", [0, 51, 255]),
        ([-1, -0.6, 1], "f4", [0, 51, 255]),
        ([np.nan, np.inf, 0.2], "f4", [0, 0, 51]),
        ([-3e38, 3e38], "f4", [0, 255]),
        ([0, 0], "f4", [0, 0]),
        ([-1024, 0, 4095], "i4", [0, 51, 255]),
    ],
)
def test_deep_values_are_scaled_and_never_clipped(values, dtype, expected):
    assert grey_levels(values, dtype) == expected


def test_a_16_bit_tiff_whose_zero_is_white_is_inverted():
    assert grey_levels([0, 65535], "u2", tiffinfo={262: 0}) == [255, 0]


def test_unsigned_32_bit_values_keep_their_order():
    signed = encode(Image.fromarray(np.array([[0, -1]] * 2, "i4")), "TIFF")
    sample_format = struct.pack("<HHI", 339, 3, 1)
    unsigned = signed.replace(sample_format + b"\2", sample_format + b"\1")
    assert decode(unsigned, PixelSpec(2, 1))[0, :, 0].tolist() == [0, 255]


@pytest.mark.parametrize("orientation", STORED_AS)
def test_a_large_jpeg_is_decoded_small_without_moving_the_picture(orientation, monkeypatch):
    picture = clean_picture().resize((777, 521))  # sides that a draft has to round up
    data, expected = encode_turned(picture, orientation, "JPEG", quality=98), decode(encode(picture), GREY)
    decoded_sizes = []

    def record(image):
        decoded_sizes.append(sorted(image.size))

    monkeypatch.setattr(JpegImageFile, "load_end", record)
    assert difference(decode(data, GREY), expected) < 0.5
    assert decoded_sizes == [[66, 98]]


def test_threads_get_the_same_pixels_as_a_single_caller():
    files = [variant.data for variant in variants().values()]
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(lambda data: decode(data, COLOUR), files * 2))
    assert np.array_equal(together, [decode(data, COLOUR) for data in files] * 2)


def test_probing_gives_the_upright_size_without_decoding(monkeypatch):
    files = {name: variant.data for name, variant in variants().items() if name != "jpeg-large"}
    monkeypatch.setattr(ImageFile.ImageFile, "load", lambda image: pytest.fail("decoded"))
    for name, data in files.items():
        header = probe(data)
        assert (header.width, header.height) == (96, 64), name


@pytest.mark.parametrize("format", ["PNG", "GIF", "BMP", "TIFF"])
def test_a_palette_counts_as_grey_only_if_all_its_colours_are(format):
    colour = clean_picture().quantize(8)
    grey = clean_picture().convert("L").convert("RGB").quantize(8)
    assert probe(encode(colour, format)) == Header(96, 64, grey=False)
    assert probe(encode(grey, format)) == Header(96, 64, grey=True)


def test_probing_tells_grey_modes_from_colour():
    grey = ["png-grey", "png-grey-alpha", "png-1-bit", "png-16-bit", "tiff-float", "jpeg-grey"]
    colour = ["png", "png-alpha", "jpeg-cmyk", "tiff-lab", "heic"]
    assert [name for name in grey + colour if probe(variants()[name].data).grey] == grey


@pytest.mark.parametrize(("size", "channels"), [(0, 3), (32, 2)])
def test_an_impossible_spec_is_refused(size, channels):
    with pytest.raises(ValueError, match="1 or 3"):
        PixelSpec(size, channels)


def test_an_ordinary_image_needs_neither_torch_nor_the_scientific_readers():
    script = (
        "import sys; from adapt.images import *; decode(sys.stdin.buffer.read(), PixelSpec(8, 3)); "
        "sys.exit(bool({'torch', 'tifffile', 'imagecodecs', 'pydicom'} & set(sys.modules)))"
    )
    root = Path(__file__).parents[3]
    subprocess.run([sys.executable, "-c", script], input=variants()["tiff"].data, cwd=root, check=True)
