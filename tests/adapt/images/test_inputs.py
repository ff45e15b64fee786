import io
import re

import numpy as np
import pytest
from PIL import Image

from adapt.errors import InputError
from adapt.images import PixelSpec, decode
from adapt.images.inputs import as_files, as_source, each_image
from tests.image_variants import clean_picture, encode, variants

SPEC = PixelSpec(24, 3)
PIXELS = np.asarray(clean_picture())


@pytest.mark.filterwarnings("ignore:Corrupt EXIF")
def test_a_pil_image_decodes_as_the_file_that_it_came_from():
    errors = {}
    for name, variant in variants().items():
        if re.search("12-bit|planar|big-endian|imagej", name):
            continue  # Pillow itself gets other pixels from these
        try:
            image = Image.open(io.BytesIO(variant.data))
            image.load()
        except Exception:
            continue  # a file that Pillow cannot open
        error = np.abs(decode(as_source(image), SPEC) - decode(variant.data, SPEC).astype(int)).mean()
        errors[name] = error > variant.tolerance
    assert len(errors) > 40 and [name for name in errors if errors[name]] == []


@pytest.mark.parametrize(
    ("images", "count"),
    [
        *((lone, 1) for lone in ("x.jpg", b"bytes", clean_picture(), PIXELS, PIXELS[..., 0])),
        ({"bytes": None, "path": "x.jpg"}, 1),
        (np.stack([PIXELS] * 2), 2),
        (np.stack([PIXELS[..., 0]] * 3), 3),
        (np.array(["a.jpg", "b.jpg"]), 2),
        (np.array([]), 0),
    ],
)
def test_a_lone_image_is_one_image(images, count):
    assert len(list(each_image(images))) == count


@pytest.mark.parametrize(
    ("images", "words"),
    [
        (PIXELS[None] / 255, "index 0.*float64.*uint8"),
        (PIXELS.transpose(2, 0, 1)[None], r"\[3, 64, 96\].*channels last"),
        ([PIXELS, None], "index 1.*NoneType"),
        ({"image": [PIXELS]}, "give its column"),
        (7, "of type int"),
    ],
)
def test_what_is_no_image_is_named_with_its_remedy(images, words, tmp_path):
    with pytest.raises(InputError, match=words):
        as_files(images, tmp_path)


def test_only_what_is_no_file_yet_is_written(tmp_path):
    (path := tmp_path / "a.png").write_bytes(encode(clean_picture()))
    with Image.open(path) as untouched, Image.open(path) as painted:
        painted.paste("black", (0, 0, 96, 64))
        files = as_files([path, untouched, PIXELS, painted], tmp_path / "new")
    assert files[:2] == [str(path)] * 2 and len(list((tmp_path / "new").iterdir())) == 2
    assert (decode(files[2], SPEC) == decode(path, SPEC)).all() and not decode(files[3], SPEC).any()
