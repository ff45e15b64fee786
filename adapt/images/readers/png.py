"""PNG, also with 16 bits of colour, and with metadata that is damaged or too large for Pillow."""

import io
import struct
import zlib
from collections.abc import Iterator
from contextlib import suppress

from PIL import Image
from PIL.PngImagePlugin import PngImageFile

from adapt.images.depth import HIGH_BYTE, DeepRule, Samples
from adapt.images.readers import PillowPicture

PIXEL_CHUNKS = (b"IHDR", b"PLTE", b"tRNS", b"IDAT")
END = b"\0\0\0\0IEND\xaeB`\x82"
MOST_PROFILE_BYTES = 16 << 20


class Png(PillowPicture):
    plugin = PngImageFile

    def _open(self) -> tuple[int, int]:
        depth, colour_type = self._stream.read(26)[24:]
        self._is_deep_colour = depth == 16 and colour_type != 0  # Pillow would keep the high bytes
        self._stream.seek(0)
        try:
            return super()._open()
        except Exception:  # it may be the metadata's fault
            self._reopen_bare()
            return self._image.size

    def read(self, least_side: int, rule: DeepRule) -> Image.Image | Samples:
        if self._is_deep_colour:
            import imagecodecs

            bands = imagecodecs.png_decode(self._reopen_bare())
            return Samples.of_bands(bands, first_range=HIGH_BYTE, profile=self._image.info.get("icc_profile"))
        try:
            return super().read(least_side, rule)
        except Exception:  # metadata may also follow the pixels
            self._reopen_bare()
            return super().read(least_side, rule)

    def is_deep(self) -> bool:
        return self._is_deep_colour or super().is_deep()

    def _reopen_bare(self) -> bytes:
        """Open the file without its metadata, then add what is sound of the kinds that affect the pixels."""
        content = self._content()
        bare = bytearray(content[:8])
        known = self._image.info if hasattr(self, "_image") else {}
        for kind, chunk in _chunks(content):
            if kind in PIXEL_CHUNKS:
                bare += chunk
            elif kind == b"eXIf" and _is_sound(chunk):
                known["exif"] = chunk[8:-4]
            elif kind == b"iCCP" and "icc_profile" not in known and _is_sound(chunk):
                known["icc_profile"] = None
                with suppress(zlib.error):
                    packed = chunk[8:-4].partition(b"\0")[2][1:]
                    known["icc_profile"] = zlib.decompressobj().decompress(packed, MOST_PROFILE_BYTES)
        content = bytes(bare + END)
        self._image = PngImageFile(io.BytesIO(content))
        self._limits.check_size(*self._image.size)
        self._image.info = known | self._image.info
        return content


def _chunks(content: bytes) -> Iterator[tuple[bytes, bytes]]:
    """Each chunk's kind, and all its bytes."""
    start = 8
    while start + 8 <= len(content):
        length, kind = struct.unpack_from(">I4s", content, start)
        if kind == b"IEND":
            return
        if kind == b"IDAT" and start + 8 + length > len(content):
            raise EOFError("the pixel data is cut short")
        yield kind, content[start : (start := start + length + 12)]


def _is_sound(chunk: bytes) -> bool:
    return zlib.crc32(chunk[4:-4]) == int.from_bytes(chunk[-4:])
