"""Turn a picture upright, as its EXIF orientation asks."""

from PIL import ExifTags, Image

Box = tuple[float, float, float, float]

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
