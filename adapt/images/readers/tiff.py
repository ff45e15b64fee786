"""TIFF: through Pillow where that is exact, which is at up to 8 bits with the bands of a pixel together."""

import logging
import warnings
from typing import BinaryIO

from PIL import Image
from PIL import TiffImagePlugin as tags
from PIL.TiffImagePlugin import TiffImageFile

from adapt.images.depth import DeepRule, Samples
from adapt.images.limits import ImageError, Limits
from adapt.images.readers import Picture, PillowPicture
from adapt.images.readers.tiff_tags import LAYOUT_TAGS, channel_pages, tag_codes

RGB = 2  # the photometric interpretations below it are grey, and those above it palettes, inks and the like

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
