"""Bring any palette, transparency and colour profile to opaque 8-bit grey or sRGB."""

import io
from functools import lru_cache

from PIL import Image, ImageCms

BACKGROUND = "white"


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


def is_grey(image: Image.Image) -> bool:
    """Whether the header rules out colour. Decodes nothing."""
    if image.mode not in ("P", "PA") or image.palette is None:
        return Image.getmodebase(image.mode) == "L"
    # Asking the image itself for its palette would decode it.
    swatch = Image.new("P", (1, 1))
    swatch.putpalette(image.palette.palette, image.palette.rawmode or image.palette.mode)
    colours = swatch.getpalette() or []
    return colours[0::3] == colours[1::3] == colours[2::3]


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
