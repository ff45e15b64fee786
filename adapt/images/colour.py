"""Bring any depth, palette, transparency and colour profile to opaque 8-bit grey or sRGB."""

import io
from functools import lru_cache

import numpy as np
from PIL import Image, ImageCms
from PIL.TiffImagePlugin import PHOTOMETRIC_INTERPRETATION, SAMPLEFORMAT, TiffImageFile

BACKGROUND = "white"

# Cameras put 8 or 12 bits into a 16-bit file without saying so. Scaled as 16 bits, they would be black.
WHITE_LEVELS = (2**8 - 1, 2**12 - 1, 2**16 - 1)


def plain_colours(image: Image.Image) -> Image.Image:
    """The picture as a viewer shows it on a white page, in mode L or RGB."""
    profile = image.info.get("icc_profile")
    if image.mode.startswith(("I", "F")):
        image = _to_eight_bits(image)
    mode = "L" if Image.getmodebase(image.mode) == "L" else "RGB"
    if image.has_transparency_data:
        layer = in_mode(image, mode + "A")
        image = Image.new(mode, image.size, BACKGROUND)
        image.paste(layer, mask=layer)
    elif image.mode != "CMYK":  # a CMYK profile needs the inks as they are
        image = in_mode(image, mode)
    if isinstance(profile, bytes) and (transform := _transform_to_srgb(profile, image.mode)):
        image = transform.apply(image)
    return in_mode(image, mode)


def in_mode(image: Image.Image, mode: str) -> Image.Image:
    """Like `convert`, without the copy when there is nothing to do."""
    return image if image.mode == mode else image.convert(mode)


def is_grey(image: Image.Image) -> bool:
    """Whether the header rules out colour. Decodes nothing."""
    if image.mode not in ("P", "PA") or image.palette is None:
        return Image.getmodebase(image.mode) == "L"
    # Asking the image itself for its palette would decode it.
    swatch = Image.new("P", (1, 1))
    swatch.putpalette(image.palette.palette, image.palette.rawmode or image.palette.mode)
    colours = swatch.getpalette() or []
    return colours[0::3] == colours[1::3] == colours[2::3]


def _to_eight_bits(image: Image.Image) -> Image.Image:
    """Scale deep grey values, which Pillow's own conversion would clip to white."""
    tags = image.tag_v2 if isinstance(image, TiffImageFile) else None
    stored = np.asarray(image)
    if image.mode == "I" and tags is not None and tags.get(SAMPLEFORMAT, (1,))[0] == 1:
        stored = stored.view(np.uint32)  # Pillow reads unsigned 32-bit samples as signed
    values = stored.astype(np.float32)
    values[~np.isfinite(values)] = 0
    black, white = _value_range(values, floating=image.mode == "F")
    scale = 255 / (white - black)
    values *= scale
    values -= black * scale
    grey = np.rint(values, out=values).astype(np.uint8)
    if tags is not None and tags.get(PHOTOMETRIC_INTERPRETATION) == 0:
        grey = 255 - grey  # "white is zero", which Pillow honours only up to 8 bits
    if "transparency" in image.info:
        grey[stored == image.info["transparency"]] = 255
    return Image.fromarray(grey)


def _value_range(values: np.ndarray, floating: bool) -> tuple[float, float]:
    """The values that stand for black and white: a usual range if one fits, so that brightness is kept."""
    black, peak = min(float(values.min()), 0), float(values.max())
    if floating and (peak <= 1 or not np.array_equal(values, np.rint(values))):
        return black, max(peak, 1)
    return black, next((level for level in WHITE_LEVELS if peak <= level), peak)


@lru_cache(maxsize=8)
def _transform_to_srgb(profile: bytes, mode: str) -> ImageCms.ImageCmsTransform | None:
    """Cached, since a folder's images share a few profiles and a transform is slow to build."""
    try:
        # NOCACHE leaves the transform without state, so that threads can share it.
        return ImageCms.buildTransform(
            io.BytesIO(profile), ImageCms.createProfile("sRGB"), mode, "RGB", flags=ImageCms.Flags.NOCACHE
        )
    except ImageCms.PyCMSError:
        return None  # viewers too ignore a profile that is damaged, or meant for another mode
