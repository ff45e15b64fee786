"""The formats that we read, each known by its first bytes. No other decoder is ever tried."""

import re
from collections.abc import Callable
from typing import IO, NamedTuple

from PIL.AvifImagePlugin import AvifImageFile
from PIL.BmpImagePlugin import BmpImageFile
from PIL.GifImagePlugin import GifImageFile
from PIL.ImageFile import ImageFile
from PIL.JpegImagePlugin import JpegImageFile
from PIL.PngImagePlugin import PngImageFile
from PIL.PpmImagePlugin import PpmImageFile
from PIL.TiffImagePlugin import TiffImageFile
from PIL.WebPImagePlugin import WebPImageFile
from pillow_heif.as_plugin import HeifImageFile

SIGNATURE_BYTES = 64


class _StillGif(GifImageFile):
    """Pillow paints a canvas for the second frame while it opens the first, before we can check its size."""

    disposal_method = property(lambda self: 0, lambda self, method: None)  # type: ignore[assignment]


class Format(NamedTuple):
    name: str
    signature: re.Pattern[bytes]
    extensions: str
    reader: Callable[[IO[bytes]], ImageFile]


def _starts(pattern: bytes) -> re.Pattern[bytes]:
    return re.compile(pattern, re.DOTALL)


# Stricter than Pillow's own signatures, which take a note that starts "BMW" or "P1" for an image.
FORMATS = (
    Format("JPEG", _starts(rb"\xff\xd8\xff"), ".jpg .jpeg .jpe .jfif .mpo", JpegImageFile),
    Format("PNG", _starts(rb"\x89PNG\r\n\x1a\n"), ".png .apng", PngImageFile),
    Format("TIFF", _starts(rb"II[*+]\x00|MM\x00[*+]"), ".tif .tiff", TiffImageFile),
    Format("WebP", _starts(rb"RIFF.{4}WEBP"), ".webp", WebPImageFile),
    Format("AVIF", _starts(rb".{4}ftyp(m[is]f1(.{4})+?)?avi[fs]"), ".avif", AvifImageFile),
    Format("HEIC", _starts(rb".{4}ftyp(he[iv][cxms]|m[is]f1)"), ".heic .heif .hif", HeifImageFile),
    Format("GIF", _starts(rb"GIF8[79]a"), ".gif", _StillGif),
    Format("BMP", _starts(rb"BM.{13}\x00\x00\x00"), ".bmp", BmpImageFile),
    Format("Netpbm", _starts(rb"P[1-6]\s+(#|\d+\s+\d)"), ".pbm .pgm .ppm .pnm", PpmImageFile),
)
FORMAT_NAMES = ", ".join(known.name for known in FORMATS)
EXTENSIONS = tuple(extension for known in FORMATS for extension in known.extensions.split())


def identify(start: bytes) -> Format | None:
    """The format of a file, given its first `SIGNATURE_BYTES` bytes."""
    return next((known for known in FORMATS if known.signature.match(start)), None)
