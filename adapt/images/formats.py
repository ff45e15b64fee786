"""The formats that we read, each known by its first bytes. No other decoder is ever tried."""

import re
from collections.abc import Callable
from typing import BinaryIO, NamedTuple

from adapt.images.limits import Limits
from adapt.images.readers import Avif, Bmp, Gif, Heic, Netpbm, Picture, WebP
from adapt.images.readers.jpeg import Jpeg, Jpeg2000
from adapt.images.readers.png import Png
from adapt.images.readers.tiff import open_tiff

SIGNATURE_BYTES = 136


class Format(NamedTuple):
    name: str
    signature: re.Pattern[bytes]
    extensions: str
    reader: Callable[[BinaryIO, Limits], Picture] | None


def _starts(pattern: bytes) -> re.Pattern[bytes]:
    return re.compile(pattern, re.DOTALL)


def _open_dicom(stream: BinaryIO, limits: Limits) -> Picture:
    from adapt.images.readers.dicom import Dicom  # only such a file needs pydicom

    return Dicom(stream, limits)


# Old scanners leave out the preamble, and start with one of the first tags.
_DICOM = rb".{128}DICM[\x00\x02\x08]\x00|[\x02\x08]\x00[\x00-\x16]\x00(UL|UI|CS|OB|[\x02-\x40]\x00\x00\x00)"

# Stricter than Pillow's own signatures, which take a note that starts "BMW" or "P1" for an image.
FORMATS = (
    Format("JPEG", _starts(rb"\xff\xd8\xff"), ".jpg .jpeg .jpe .jfif .mpo", Jpeg),
    Format("PNG", _starts(rb"\x89PNG\r\n\x1a\n"), ".png .apng", Png),
    Format("DICOM", _starts(_DICOM), ".dcm .dicom", _open_dicom),  # its preamble may be a TIFF header
    Format("TIFF", _starts(rb"II[*+]\x00|MM\x00[*+]"), ".tif .tiff", open_tiff),
    Format("WebP", _starts(rb"RIFF.{4}WEBP"), ".webp", WebP),
    Format("AVIF", _starts(rb".{4}ftyp(m[is]f1(.{4}){1,12}?)?avi[fs]"), ".avif", Avif),
    Format("HEIC", _starts(rb".{4}ftyp(he[iv][cxms]|m[is]f1)"), ".heic .heif .hif", Heic),
    Format("JPEG 2000", _starts(rb"\0\0\0\x0cjP  |\xff\x4f\xff\x51"), ".jp2 .j2k .j2c .jpf .jpx", Jpeg2000),
    Format("GIF", _starts(rb"GIF8[79]a"), ".gif", Gif),
    Format("BMP", _starts(rb"BM.{13}\x00\x00\x00"), ".bmp", Bmp),
    Format("Netpbm", _starts(rb"P[1-6]\s+(#|\d+\s+\d)"), ".pbm .pgm .ppm .pnm", Netpbm),
    Format("JPEG XL", _starts(rb"\0\0\0\x0cJXL |\xff\x0a"), ".jxl", None),
)
FORMAT_NAMES = ", ".join(known.name for known in FORMATS if known.reader)
EXTENSIONS = tuple(extension for known in FORMATS for extension in known.extensions.split())


def identify_file(path: str) -> Format | None:
    """None also for a file that cannot be read."""
    try:
        with open(path, "rb", buffering=0) as file:
            return identify(file.read(SIGNATURE_BYTES))
    except OSError:
        return None


def identify(start: bytes) -> Format | None:
    """The format of a file, given its first `SIGNATURE_BYTES` bytes."""
    return next((known for known in FORMATS if known.signature.match(start)), None)
