import io
import os
import struct
import subprocess
import sys
import time
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image, ImageFile
from pydicom import uid

from adapt.images import Header, ImageError, ImageTooLarge, Limits, PixelSpec, decode, probe
from tests.image_variants import clean_picture, encode, png_bytes, variants
from tests.scientific_variants import dicom

# The libraries warn about the metadata that these tests damage.
pytestmark = pytest.mark.filterwarnings("ignore:::PIL", "ignore:::pydicom")

SPEC = PixelSpec(16, 3)
SMALL = Limits(pixels=1_000_000, bytes=1_000_000)

CAPPED_DECODE = """
import os, resource, sys
resource.setrlimit(resource.RLIMIT_AS, (10**9, 10**9))  # address space, which bounds resident memory
from PIL import ImageFile
from adapt.images import PixelSpec, decode
from adapt.errors import exit_on_input_error
ImageFile.ImageFile.load = lambda image: os._exit(99)
with exit_on_input_error():
    decode(sys.stdin.buffer.read(), PixelSpec(32, 3))
"""


@st.composite
def damaged_files(draw):
    data = bytearray(variants()[draw(st.sampled_from(list(variants())))].data)
    # Most of what a parser decides, it decides on the header.
    places = st.integers(0, 200) | st.integers(0, 700) | st.integers(0, len(data))
    edits = st.tuples(places, st.binary(min_size=1, max_size=4), st.sampled_from([0, 0, 0, -1, 1]))
    for place, patch, shift in draw(st.lists(edits, min_size=1, max_size=4)):
        data[place : place + len(patch) + shift] = patch
    return bytes(data[: draw(st.none() | places)])


@settings(max_examples=900, derandomize=True, database=None, deadline=None)
@given(damaged_files())
def test_a_damaged_image_gives_pixels_or_our_own_error(data):
    try:
        pixels = decode(data, SPEC, SMALL)
        probe(data)
    except ImageError as error:
        assert "\n" not in str(error)
    else:
        assert (pixels.dtype, pixels.shape) == (np.uint8, (16, 16, 3))


@pytest.mark.parametrize("name", [name for name in variants() if "orientation" not in name])
def test_a_truncated_image_is_an_error_unless_its_first_frame_is_whole(name):
    data = variants()[name].data
    whole = decode(data, SPEC)
    with pytest.raises(ImageError):
        decode(data[: len(data) // 5], SPEC)
    for length in (len(data) // 2, len(data) * 9 // 10, len(data) - 30, len(data) - 1):
        try:
            pixels = decode(data[:length], SPEC)
        except ImageError:
            continue
        assert np.array_equal(pixels, whole), length


@pytest.mark.parametrize("format", ["EPS", "ICO", "PCX", "TGA"])
def test_a_decoder_outside_the_list_is_never_tried(format):
    with pytest.raises(ImageError, match=r"not an image in a known format.*JPEG, PNG"):
        decode(encode(clean_picture(), format), SPEC)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda path: None, "cannot read"),
        (Path.touch, "empty"),
        (Path.mkdir, "not a regular file"),
        (lambda path: os.mkfifo(path), "not a regular file"),
        (lambda path: path.write_text("<html>404</html>"), "not an image"),
        (lambda path: path.write_bytes(encode(clean_picture())[:200]), "truncated"),
    ],
)
def test_an_unusable_file_is_explained_without_its_path(make, cause, tmp_path):
    make(path := tmp_path / "holiday.png")
    with pytest.raises(ImageError, match=cause) as raised:
        decode(path, SPEC)
    assert "holiday" not in str(raised.value)


@pytest.mark.parametrize(
    "name", ["png", "jpeg", "tiff", "webp", "avif", "heic", "gif-animated", "bmp", "ppm"]
)
def test_one_pixel_or_byte_past_the_limits_is_refused_before_decoding(name, monkeypatch):
    data = variants()[name].data
    decode(data, SPEC, Limits(96 * 64, len(data)))
    monkeypatch.setattr(ImageFile.ImageFile, "load_prepare", lambda image: pytest.fail("decoded"))
    with pytest.raises(ImageTooLarge, match="96 x 64 pixels"):
        decode(data, SPEC, Limits(96 * 64 - 1, len(data)))
    with pytest.raises(ImageTooLarge, match="bytes"):
        decode(data, SPEC, Limits(96 * 64, len(data) - 1))


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the cap")
def test_a_png_of_50000_by_50000_is_refused_undecoded_within_a_gigabyte():
    result = subprocess.run(
        [sys.executable, "-c", CAPPED_DECODE],
        input=png_bytes(50_000, 50_000),
        capture_output=True,
        cwd=Path(__file__).parents[3],
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},  # each thread reserves address space
    )
    assert result.returncode == 2, result.stderr
    assert b"50,000 x 50,000 pixels" in result.stderr


def test_a_huge_gif_is_refused_before_a_canvas_is_painted(monkeypatch):
    size = struct.pack("<HH", 9000, 9000)
    data = variants()["gif-animated"].data.replace(struct.pack("<HH", 96, 64), size)
    monkeypatch.setattr(Image.core, "fill", lambda *arguments: pytest.fail("painted"))
    with pytest.raises(ImageTooLarge, match="9,000 x 9,000"):
        decode(data, SPEC, SMALL)


def test_a_small_tiff_with_huge_tiles_is_refused():
    # Pillow will not write the tile tags, so two private ones are renumbered.
    data = encode(clean_picture(), "TIFF", tiffinfo={60322: 16384, 60323: 16384})
    for tag in (322, 323):
        data = data.replace(struct.pack("<H", 60000 + tag), struct.pack("<H", tag), 1)
    with pytest.raises(ImageTooLarge, match="16,384 x 16,384"):
        decode(data, SPEC, SMALL)


def huge_headers():
    values, files = np.zeros((64, 96), "u2"), {name: variant.data for name, variant in variants().items()}

    def raised(data, layout):
        assert struct.pack(layout, 96, 64) in data
        return data.replace(struct.pack(layout, 96, 64), struct.pack(layout, 60_000, 60_000))

    for data in (files["tiff-float64"], files["tiff-big-and-big-endian"]):
        with tifffile.TiffFile(file := io.BytesIO(data)) as opened:
            for tag in ("ImageWidth", "ImageLength"):
                opened.pages.first.tags[tag].overwrite(60_000)
        yield file.getvalue()
    yield raised(files["tiff-jpeg-2000"], ">II")  # only in the compressed data
    yield png_bytes(60_000, 60_000, depth=16)
    yield from (raised(files[name], ">II") for name in ("jp2", "j2k", "jp2-12-bit"))
    for syntax in (uid.ExplicitVRLittleEndian, uid.DeflatedExplicitVRLittleEndian, uid.RLELossless):
        yield dicom(values, syntax, Rows=60_000, Columns=60_000)


def test_each_decoder_refuses_a_huge_header_at_once():
    for data in huge_headers():
        started = time.process_time()
        with pytest.raises(ImageTooLarge, match="60,000 x 60,000"):
            decode(data, SPEC)
        assert time.process_time() - started < 1


def test_compressed_pixels_larger_than_their_dicom_header_says_are_not_decoded():
    data = dicom(np.zeros((64, 96), "u2"), uid.JPEGLSLossless, imagecodecs.jpegls_encode, Rows=8, Columns=8)
    with pytest.raises(ImageError, match="another size"):
        decode(data, SPEC)


@pytest.mark.parametrize("name", ["jpeg-no-end", "jpeg-no-end-progressive", "jpeg-no-end-restarts"])
def test_a_jpeg_cut_at_any_marker_or_before_zeros_is_refused(name):
    data = variants()[name].data
    ends = [end for end in range(len(data) - 1) if data[end] == 0xFF and data[end + 1]]
    for cut in (*(data[:end] for end in ends), data[:-20], data[:-200] + bytes(20)):
        with pytest.raises(ImageError):
            decode(cut, SPEC)


@pytest.mark.parametrize("name", ["jpeg-no-end", "jpeg-no-end-progressive", "jpeg-no-end-restarts"])
def test_other_bytes_may_follow_a_jpeg_with_no_end_only_if_it_has_all_its_pixels(name):
    data, whole, _ = variants()[name]
    noise = b"\xff\x20" + np.random.default_rng(0).bytes(2000)
    for trailer in (b"\r\n", bytes(500), b" " * 500, b"\xff" * 500, b"\xff\xfe\x10\0ab", noise, whole):
        assert np.array_equal(decode(data + trailer, SPEC), decode(whole, SPEC))
        with pytest.raises(ImageError):
            decode(data[:-150] + trailer, SPEC)


def test_jpeg_xl_is_named():
    with pytest.raises(ImageError, match="JPEG XL is not read"):
        decode(imagecodecs.jpegxl_encode(np.asarray(clean_picture())), SPEC)


def test_a_thin_strip_is_refused_for_its_length():
    with pytest.raises(ImageTooLarge, match="65,535 a side"):
        decode(png_bytes(1, 100_000_000), SPEC)


@pytest.mark.filterwarnings("error")
def test_a_200_megapixel_photo_is_within_the_limits():
    # A WebP, since Pillow holds that format to a lower limit of its own.
    data = bytearray(variants()["webp-animated"].data)
    data[24:30] = (16320 - 1).to_bytes(3, "little") + (12240 - 1).to_bytes(3, "little")
    assert probe(bytes(data)) == Header(16320, 12240, grey=False)
