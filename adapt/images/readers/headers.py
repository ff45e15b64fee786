"""What JPEG, JPEG 2000 and TIFF data declare of themselves. A decoder believes that, not the file around."""

import re
import struct
from collections.abc import Iterator
from contextlib import suppress
from typing import BinaryIO, NamedTuple

START_OF_SCAN, END_OF_IMAGE = 0xDA, 0xD9
FRAME_MARKERS = {*range(0xC0, 0xD0), 0xF7} - {0xC4, 0xC8, 0xCC}  # the last is JPEG-LS
END = b"\xff\xd9"  # of JPEG and of JPEG 2000
JPEG_2000_START = b"\xff\x4f\xff\x51"
CODING_STYLE = b"\xff\x52"
SYCC_BOX = b"colr\1\0\0\0\0\0\x12"
# Without any one of these, a TIFF's pixels would be misread. All other tags are metadata.
LAYOUT_TAGS = {256, 257, 258, 259, 262, 266, 273, 277, 278, 279, 284, 317, 320, 338, 339, 347}
LAYOUT_TAGS |= {322, 323, 324, 325}  # of tiles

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


def tag_codes(stream: BinaryIO, offset: int) -> set[int]:
    """The tags that a TIFF's page lists, whether or not their values can be read."""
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
