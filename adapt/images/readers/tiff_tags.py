"""What a TIFF's tags say, as both of its readers must know."""

import re
import struct
from contextlib import suppress
from typing import BinaryIO

# Without any one of these, a TIFF's pixels would be misread. All other tags are metadata.
LAYOUT_TAGS = {256, 257, 258, 259, 262, 266, 273, 277, 278, 279, 284, 317, 320, 338, 339, 347}
LAYOUT_TAGS |= {322, 323, 324, 325}  # of tiles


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
