"""JPEG, decoded small where it is large, also without its end marker or sound metadata; and JPEG 2000."""

import io
import re
import struct
import zlib
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

from PIL import Image
from PIL.Jpeg2KImagePlugin import Jpeg2KImageFile
from PIL.JpegImagePlugin import JpegImageFile

from adapt.images.depth import DeepRule, Samples
from adapt.images.limits import check_bands
from adapt.images.readers import PillowPicture

# JPEG's own downscaling is crude, so the last factor of two is left to the bicubic filter.
DRAFT_MARGIN = 2
START_OF_SCAN, END_OF_IMAGE = 0xDA, 0xD9
FRAME_MARKERS = {*range(0xC0, 0xD0), 0xF7} - {0xC4, 0xC8, 0xCC}  # the last is JPEG-LS
END = b"\xff\xd9"  # of JPEG and of JPEG 2000
JPEG_2000_START = b"\xff\x4f\xff\x51"
CODING_STYLE = b"\xff\x52"
SYCC_BOX = b"colr\1\0\0\0\0\0\x12"
PROGRESSIVE = 0xC2
METADATA = {*range(0xE0, 0xF0), 0xFE}
# These two tell what the colours mean, and are harmless when whole.
COLOUR_SEGMENTS = (b"\xff\xe0\x00\x10JFIF", b"\xff\xee\x00\x0eAdob")
LEAST_PADDING = 16

_MARKER = re.compile(rb"\xff([\xc0-\xcf\xd9-\xfe])")
_AFTER_SCAN = re.compile(rb"\xff[^\x00\xd0-\xd7\xff]")  # any marker but a restart
HEADER_BYTES = 4096


class Jpeg(PillowPicture):
    plugin = JpegImageFile
    _image: JpegImageFile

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
        self._stream.seek(-len(END), io.SEEK_END)
        if self._stream.read() == END:
            with suppress(OSError):  # that marker may belong to what follows the picture
                return self._read_small(least_side)
        known = self._image.info
        self._image = JpegImageFile(io.BytesIO(_with_its_end(self._content(), self._image.layers)))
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


def _with_its_end(content: bytes, components: int) -> bytes:
    """If the end marker is lacking and no pixel is, the file with that marker in place of any other bytes."""
    if (start := _last_scan(content, components)) is None:
        return content
    following = _AFTER_SCAN.search(content, start)
    if following and following[0] == END:
        return content
    content = content[: following.start()] if following else content
    if content.endswith(content[-1:] * LEAST_PADDING):  # space that was set aside, and never filled
        bare = content.rstrip(content[-1:])
        content = content[: len(bare) + bare.endswith(b"\xff")]  # 0xFF is stored with a zero after it
    if not _has_all_pixels(content := content.rstrip(b"\xff")):
        raise EOFError("the pixel data is cut short")
    return content + END


def _last_scan(content: bytes, components: int) -> int | None:
    """Where the scan's data starts that completes every coefficient. None after an early end marker."""
    finished: set[tuple[int, int]] = set()
    progressive = False
    for marker, start, end in jpeg_segments(content):
        progressive |= marker == PROGRESSIVE
        if marker == END_OF_IMAGE:
            return None
        if marker == START_OF_SCAN and end <= len(content):
            first, last, bits = content[end - 3 : end] if progressive else (0, 63, 0)
            if bits % 16 == 0:
                scanned = content[start + 5 : end - 3 : 2]
                finished |= {(each, number) for each in scanned for number in range(first, last + 1)}
            if len(finished) == 64 * components:
                return end
    raise EOFError("the pixel data is cut short")


def _has_all_pixels(content: bytes) -> bool:
    """A decoder pads what is missing in silence. If nothing is, no bytes that follow can change a pixel."""
    results = set()
    for filler in (b"\0" * 64, b"\xb6\x5d" * 32):
        restarts = b"".join(bytes([0xFF, marker]) + filler for marker in range(0xD0, 0xD8))
        results.add(zlib.crc32(JpegImageFile(io.BytesIO(content + filler + restarts + END)).tobytes()))
    return len(results) == 1


class Jpeg2000(PillowPicture):
    """Pillow would cut deep colours to 8 bits, and shift deep greys."""

    plugin = Jpeg2KImageFile

    def _open(self) -> tuple[int, int]:
        start, self._has_alpha = 0, False
        while not (head := self._bytes_at(start)).startswith(JPEG_2000_START):
            self._has_alpha |= head[4:8] == b"jp2h" and b"cdef" in head
            start += box_step(head[:16])
        self._declared = declared = declared_by(head)
        self._limits.check_size(declared.width, declared.height)
        if declared.deep or declared.bands > 4:
            check_bands(declared.bands - (self._has_alpha and declared.bands in (2, 4)))
            return declared.width, declared.height
        self._stream.seek(0)
        return super()._open()

    def read(self, least_side: int, rule: DeepRule) -> Image.Image | Samples:
        if not self._declared.deep:
            return super().read(least_side, rule)
        import imagecodecs

        return Samples.of_bands(imagecodecs.jpeg2k_decode(self._content(), planar=False))

    def is_grey(self) -> bool:
        return self._declared.bands < 3 if self._declared.deep else super().is_grey()

    def is_deep(self) -> bool:
        return self._declared.deep

    def orientation(self) -> int:
        return 1

    def _bytes_at(self, start: int) -> bytes:
        self._stream.seek(start)
        return self._stream.read(HEADER_BYTES)


class Declared(NamedTuple):
    width: int
    height: int
    bands: int
    deep: bool


def jpeg_segments(content: bytes) -> Iterator[tuple[int, int, int]]:
    """Each marker, with where its segment starts and ends. Compressed data lies between the segments."""
    end = 2
    while found := _MARKER.search(content, end):
        marker, start = found[1][0], found.start()
        end = start + 2 + (0 if marker == END_OF_IMAGE else int.from_bytes(content[start + 2 : start + 4]))
        yield marker, start, end
        if marker == END_OF_IMAGE:
            return


def declared_by(content: bytes) -> Declared:
    """Of a JPEG, JPEG-LS or JPEG 2000 image. A decoder believes that, and not the file around it."""
    if content.startswith(b"\xff\xd8"):
        for marker, start, _ in jpeg_segments(content):
            if marker in FRAME_MARKERS:
                bits, height, width, bands = struct.unpack_from(">BHHB", content, start + 4)
                return Declared(width, height, bands, bits > 8)
        raise ValueError("the JPEG data has no frame")
    right, bottom, left, top, bands, depth = struct.unpack_from(">8x4I16xHB", content, _codestream(content))
    return Declared(right - left, bottom - top, bands, depth > 7)  # bits less one, and a flag for a sign


def jpeg_2000_gives_rgb(content: bytes) -> bool:
    """Whether the decoder converts the colours, rather than giving the bands as they were stored."""
    start = _codestream(content)
    if SYCC_BOX in content[:start]:
        return True
    start += 2
    while not content.startswith(CODING_STYLE, start):
        start += 2 + struct.unpack_from(">2xH", content, start)[0]
    return content[start + 8] != 0  # the multiple component transformation


def _codestream(content: bytes) -> int:
    """Where the pixels of JPEG 2000 start, past any boxes around them."""
    start = 0
    while not content.startswith(JPEG_2000_START, start):
        start += box_step(content[start : start + 16])
    return start


def box_step(head: bytes) -> int:
    """From the start of a box of JPEG 2000 to the next one, or into the one that holds the pixels."""
    length, kind, long_length = struct.unpack(">I4sQ", head)
    if kind == b"jp2c":
        return 16 if length == 1 else 8
    return max(8, long_length if length == 1 else length)
