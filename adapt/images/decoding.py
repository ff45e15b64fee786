"""From a file or its bytes to the array that a network takes."""

from dataclasses import dataclass

import numpy as np
from PIL import Image

from adapt.images.colour import in_mode, is_grey, plain_colours
from adapt.images.opening import FILE_LIMITS, Limits, Source, open_image
from adapt.images.orientation import Box, read_orientation, turn_upright, upright_size

RESIZE_RULE = "stretch-bicubic"

# JPEG's own downscaling is crude, so the last factor of two is left to the bicubic filter.
_DRAFT_MARGIN = 2


@dataclass(frozen=True)
class PixelSpec:
    """A network's input: the whole upright picture, stretched to `size` x `size` with antialiased bicubic."""

    size: int
    channels: int

    def __post_init__(self) -> None:
        if self.size < 1 or self.channels not in (1, 3):
            raise ValueError(f"the size must be positive and the channels 1 or 3, not {self}")


@dataclass(frozen=True)
class Header:
    """The upright size of a picture, and whether it is stored without colour."""

    width: int
    height: int
    grey: bool


def probe(source: Source) -> Header:
    """Read the header alone, so a file that passes may still fail to decode. Raises only `ImageError`."""
    with open_image(source, FILE_LIMITS) as image:
        return Header(*upright_size(image.size, read_orientation(image)), grey=is_grey(image))


def decode(source: Source, spec: PixelSpec, limits: Limits = FILE_LIMITS) -> np.ndarray:
    """The first frame of a path, or of a file's bytes, as uint8 [size, size, channels].

    Safe to call from many threads. Raises only `ImageError`, whatever the bytes.
    """
    with open_image(source, limits) as image:
        # JPEG only: a HEIC draft is an embedded thumbnail, which may show an older edit.
        draft = image.draft(None, (_DRAFT_MARGIN * spec.size,) * 2) if image.format == "JPEG" else None
        image.load()
        # A draft's size is rounded up; its box is the part that the picture really covers.
        box: Box = draft[1] if draft else (0, 0, *image.size)
        picture, box = turn_upright(plain_colours(image), box, read_orientation(image))
        if spec.channels == 1:
            picture = in_mode(picture, "L")
        picture = picture.resize((spec.size, spec.size), Image.Resampling.BICUBIC, box)
        if spec.channels == 3:
            picture = in_mode(picture, "RGB")
        return np.array(picture).reshape(spec.size, spec.size, spec.channels)
