"""JPEG, decoded small where it is large, and also without its end marker or with damaged metadata."""

import io
import zlib

from PIL import Image
from PIL.JpegImagePlugin import JpegImageFile

from adapt.images.depth import DeepRule, Samples
from adapt.images.readers.codestreams import END, END_OF_IMAGE, START_OF_SCAN, jpeg_segments
from adapt.images.readers.picture import PillowPicture

# JPEG's own downscaling is crude, so the last factor of two is left to the bicubic filter.
DRAFT_MARGIN = 2
PROGRESSIVE = 0xC2
METADATA = {*range(0xE0, 0xF0), 0xFE}
# These two tell what the colours mean, and are harmless when whole.
COLOUR_SEGMENTS = (b"\xff\xe0\x00\x10JFIF", b"\xff\xee\x00\x0eAdob")


class Jpeg(PillowPicture):
    plugin = JpegImageFile

    def _open(self) -> tuple[int, int]:
        try:
            return super()._open()
        except Exception:  # it may be the metadata's fault
            bare, exif = _without_metadata(self._content())
            self._stream = io.BytesIO(bare)
            size = super()._open()
            self._image.info["exif"] = exif
            return size

    def read(self, least_side: int, rule: DeepRule) -> Image.Image | Samples:
        try:
            return self._read_small(least_side)
        except OSError:
            content = self._content()
            if content.endswith(bytes(16)):  # space that was set aside, and never filled
                content = content.rstrip(b"\0")
            if not _lacks_only_its_end(content := content.removesuffix(b"\xff")):
                raise
        known, self._image = self._image.info, JpegImageFile(io.BytesIO(content + END))
        self._image.info = known
        return self._read_small(least_side)

    def _read_small(self, least_side: int) -> Image.Image:
        # A draft's size is rounded up; its box is the part that the picture really covers.
        draft = self._image.draft(None, (DRAFT_MARGIN * least_side,) * 2)
        self.box = draft[1] if draft else None
        self._image.load()
        return self._image


def _without_metadata(content: bytes) -> tuple[bytes, bytes]:
    """The file, and apart from it its EXIF data."""
    bare, exif = bytearray(content[:2]), b""
    for marker, start, end in jpeg_segments(content):
        if marker == START_OF_SCAN:
            return bytes(bare) + content[start:], exif
        if marker not in METADATA or content.startswith(COLOUR_SEGMENTS, start):
            bare += content[start:end]
        elif content.startswith(b"Exif\0\0", start + 4):
            exif = content[start + 4 : end]
    return bytes(bare), exif


def _lacks_only_its_end(content: bytes) -> bool:
    """A decoder pads what is missing in silence. If nothing is, no bytes that follow can change a pixel."""
    if not _has_all_scans(content):
        return False
    results = set()
    for filler in (b"\0" * 64, b"\xb6\x5d" * 32):
        restarts = b"".join(bytes([0xFF, marker]) + filler for marker in range(0xD0, 0xD8))
        results.add(zlib.crc32(JpegImageFile(io.BytesIO(content + filler + restarts + END)).tobytes()))
    return len(results) == 1


def _has_all_scans(content: bytes) -> bool:
    """Whether every coefficient of every component gets its last bit, and no end marker follows."""
    finished: set[tuple[int, int]] = set()
    progressive = False
    for marker, start, end in jpeg_segments(content):
        progressive |= marker == PROGRESSIVE
        if marker == END_OF_IMAGE or end > len(content):
            return False
        if marker == START_OF_SCAN:
            first, last, bits = content[end - 3 : end] if progressive else (0, 63, 0)
            if bits % 16 == 0:
                components = content[start + 5 : end - 3 : 2]
                finished |= {(each, number) for each in components for number in range(first, last + 1)}
    return len(finished) == 64 * JpegImageFile(io.BytesIO(content)).layers
