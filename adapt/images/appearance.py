"""A picture as a viewer shows it: upright, opaque, and in 8-bit grey or sRGB."""

import io
from functools import lru_cache

from PIL import ExifTags, Image, ImageCms

Box = tuple[float, float, float, float]

BACKGROUND = "white"
_TURNS = {
    2: Image.Transpose.FLIP_LEFT_RIGHT,
    3: Image.Transpose.ROTATE_180,
    4: Image.Transpose.FLIP_TOP_BOTTOM,
    5: Image.Transpose.TRANSPOSE,
    6: Image.Transpose.ROTATE_270,
    7: Image.Transpose.TRANSVERSE,
    8: Image.Transpose.ROTATE_90,
}


def read_orientation(image: Image.Image) -> int:
    """The EXIF orientation, 1 to 8, that is still to be applied. Decodes nothing."""
    try:
        # PNG's own `getexif` would decode the image, to look for metadata after the pixels.
        orientation = Image.Image.getexif(image).get(ExifTags.Base.Orientation)
        return orientation if orientation in _TURNS else 1
    except Exception:  # damaged metadata is no reason to lose sound pixels
        return 1


def upright_size(size: tuple[int, int], orientation: int) -> tuple[int, int]:
    return (size[1], size[0]) if orientation >= 5 else size


def turn_upright(image: Image.Image, box: Box, orientation: int) -> tuple[Image.Image, Box]:
    """The upright image, and where `box` (left, top, right, bottom) lies in it."""
    if orientation == 1:
        return image, box
    left, top, right, bottom = box
    if orientation in (2, 3, 7, 8):
        left, right = image.width - right, image.width - left
    if orientation in (3, 4, 6, 7):
        top, bottom = image.height - bottom, image.height - top
    box = (top, left, bottom, right) if orientation >= 5 else (left, top, right, bottom)
    return image.transpose(_TURNS[orientation]), box


def plain_colours(image: Image.Image, with_profile: bool = True) -> Image.Image:
    """The picture as a viewer shows it on a white page, in mode L or RGB."""
    profile = image.info.get("icc_profile") if with_profile else None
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
