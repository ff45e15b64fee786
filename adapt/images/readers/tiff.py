"""TIFF: through Pillow where that is exact, which is at up to 8 bits with the bands of a pixel together."""

import logging
import re
import struct
import warnings
from contextlib import suppress
from typing import BinaryIO

from PIL import Image
from PIL import TiffImagePlugin as tags
from PIL.TiffImagePlugin import TiffImageFile

from adapt.images.depth import DeepRule, Samples
from adapt.images.limits import ImageError, Limits
from adapt.images.readers.picture import Picture, PillowPicture

RGB = 2  # the photometric interpretations below it are grey, and those above it palettes, inks and the like
# Without any one of these, the pixels would be misread. All other tags are metadata.
LAYOUT_TAGS = {
    256,
    257,
    258,
    259,
    262,
    266,
    273,
    277,
    278,
    279,
    284,
    317,
    320,
    *range(322, 326),
    338,
    339,
    347,
}

# Pillow complains of files that tifffile then reads.
logging.getLogger("PIL.TiffImagePlugin").setLevel(logging.CRITICAL)
warnings.filterwarnings("ignore", module="PIL.TiffImagePlugin")


def open_tiff(stream: BinaryIO, limits: Limits) -> Picture:
    try:
        if (plain := _PlainTiff(stream, limits)).is_exact():
            return plain
    except ImageError:
        raise
    except Exception:  # Pillow knows only some of the layouts
        pass
    return _scientific(stream, limits)


def tag_codes(stream: BinaryIO, offset: int) -> set[int]:
    """The tags that a page lists, whether or not their values can be read."""
    stream.seek(0)
    start = stream.read(4)
    order = "<" if start.startswith(b"II") else ">"
    count_bytes, entry_bytes = (8, 20) if b"+" in start else (2, 12)
    stream.seek(offset)
    count = int.from_bytes(stream.read(count_bytes), "little" if order == "<" else "big")
    entries = stream.read(min(count, 2**16) * entry_bytes)
    return {code for (code,) in struct.iter_unpack(f"{order}H{entry_bytes - 2}x", entries)}


def channel_pages(description: str) -> range:
    """The pages that hold the channels of the first picture, which ImageJ and OME-TIFF store apart."""
    if description.startswith("ImageJ=") and (found := re.search(r"^channels=(\d+)", description, re.M)):
        return range(max(1, int(found[1])))
    if "<OME" in description and (found := re.search(r"<(\w+:)?Pixels\s[^<>]*", description)):
        facts, step = dict(re.findall(r'\b(Size[CZT]|DimensionOrder)="(\w+)"', found[0])), 1
        with suppress(KeyError, ValueError):
            for axis in facts["DimensionOrder"][2:].partition("C")[0]:
                step *= int(facts[f"Size{axis}"])
            return range(0, step * max(1, int(facts["SizeC"])), step)
    return range(1)


def _scientific(stream: BinaryIO, limits: Limits) -> Picture:
    from adapt.images.readers.scientific_tiff import ScientificTiff  # only such a file needs tifffile

    stream.seek(0)
    return ScientificTiff(stream, limits)


class _PlainTiff(PillowPicture):
    plugin = TiffImageFile
    _image: TiffImageFile
    _orientation = 1  # Pillow turns these itself

    def is_exact(self) -> bool:
        header = self._image.tag_v2
        # A tile is allocated whole, however small the image that it covers.
        self._limits.check_size(header.get(tags.TILEWIDTH, 0), header.get(tags.TILELENGTH, 0))
        colours, bits = header.get(tags.PHOTOMETRIC_INTERPRETATION, 0), header.get(tags.BITSPERSAMPLE, (1,))
        apart = header.get(tags.PLANAR_CONFIGURATION) == 2
        if colours > RGB or max(bits) < 8:
            return not (apart and max(bits) > 8)
        has_bands = colours != RGB and (
            (header.get(tags.SAMPLESPERPIXEL, 1) > 1 and self._image.mode not in ("LA", "La"))
            or len(channel_pages(str(header.get(tags.IMAGEDESCRIPTION)))) > 1
        )
        is_bytes = max(bits) == 8 and header.get(tags.SAMPLEFORMAT, (1,))[0] == 1
        # Pillow stops at a damaged tag, and goes on without those that follow it.
        is_whole = set(header) >= tag_codes(self._stream, header.offset or 0) & LAYOUT_TAGS
        return is_bytes and is_whole and not apart and not has_bands

    def read(self, least_side: int, rule: DeepRule) -> Image.Image | Samples:
        try:
            return super().read(least_side, rule)
        except Exception as error:  # it may be the metadata's fault, or a compression that Pillow lacks
            try:
                other = _scientific(self._stream, self._limits)
                self._orientation = other.orientation()
                return other.read(least_side, rule)
            except ImageError:
                raise
            except Exception:
                raise error from None

    def orientation(self) -> int:
        return self._orientation
