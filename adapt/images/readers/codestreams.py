"""What compressed pixels declare of themselves. A decoder believes that, and not the file around them."""

import re
import struct
from collections.abc import Iterator
from typing import NamedTuple

START_OF_SCAN, END_OF_IMAGE = 0xDA, 0xD9
FRAME_MARKERS = {*range(0xC0, 0xD0), 0xF7} - {0xC4, 0xC8, 0xCC}  # the last is JPEG-LS
END = b"\xff\xd9"  # of JPEG and of JPEG 2000
JPEG_2000_START = b"\xff\x4f\xff\x51"
CODING_STYLE = b"\xff\x52"
SYCC_BOX = b"colr\1\0\0\0\0\0\x12"

_MARKER = re.compile(rb"\xff([\xc0-\xcf\xd9-\xfe])")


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
    """Of a JPEG, JPEG-LS or JPEG 2000 image."""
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
