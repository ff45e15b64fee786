import io

import numpy as np
import pytest
from PIL import ExifTags, Image, ImageCms
from torchvision import transforms
from torchvision.transforms.v2 import functional

from adapt.images import PixelSpec, Resize, decode

SHAPES = [(50, 37), (37, 50), (301, 173), (19, 23), (36, 36), (36, 91)]  # width, height


def noise(width, height):
    return Image.fromarray(np.random.default_rng(width).integers(0, 256, (height, width, 3), np.uint8))


def saved(image, kind="PNG", **options):
    image.save(buffer := io.BytesIO(), kind, **options)
    return buffer.getvalue()


def test_an_oblong_input_is_the_whole_picture_stretched():
    pixels = decode(saved(noise(50, 37)), PixelSpec((8, 24), 3))
    assert np.array_equal(pixels, noise(50, 37).resize((24, 8), Image.Resampling.BICUBIC))


@pytest.mark.parametrize("kind", ["PNG", "JPEG"])
def test_padding_keeps_the_shape_of_the_upright_picture(kind):
    exif, spec = Image.Exif(), PixelSpec((16, 20), 1, resize="pad-bicubic")
    exif[ExifTags.Base.Orientation] = 6
    pixels = decode(saved(Image.new("RGB", (800, 200), "white"), kind, exif=exif), spec)[..., 0]
    assert spec.rule.place(200, 800, spec.size) == (8, 0, 4, 16)
    assert (pixels[:, 8:12] == 255).all() and pixels.sum() == 255 * 4 * 16


@pytest.mark.parametrize("rule", ["pad-bicubic", "crop-bicubic", "crop-bicubic-256-transformers"])
def test_a_sliver_of_a_picture_costs_no_more_than_its_pixels(rule):
    sliver = Image.new("L", (30_000, 1))
    sliver.paste(200, (14_000, 0, 16_000, 1))
    assert decode(saved(sliver), PixelSpec(224, 1, resize=rule))[111, 112] == 200


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("filter", ["bilinear", "bicubic"])
def test_the_libraries_pixels_are_given_exactly(shape, filter):
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    content, mode = saved(noise(*shape), "JPEG", icc_profile=profile), transforms.InterpolationMode(filter)
    image = Image.open(io.BytesIO(content))

    by_pillow = transforms.CenterCrop(31)(transforms.Resize(36, mode)(image))
    assert np.array_equal(
        decode(content, PixelSpec(31, 3, resize=f"crop-{filter}-36-torchvision")), by_pillow
    )

    by_torch = functional.resize(functional.pil_to_tensor(image), 36, mode).permute(1, 2, 0)
    top, left = ((side - 31) // 2 for side in by_torch.shape[:2])
    own = decode(content, PixelSpec(31, 3, resize=f"crop-{filter}-36-transformers"))
    assert np.array_equal(own, by_torch[top : top + 31, left : left + 31])


def test_a_rule_is_known_by_its_name_alone():
    rule = Resize("crop", "bilinear", (40, 60), "torchvision")
    assert str(rule) == "crop-bilinear-40x60-torchvision" and Resize.named(str(rule)) == rule
    with pytest.raises(ValueError, match="no resize rule named 'fold-bicubic'"):
        PixelSpec(8, 3, resize="fold-bicubic")
