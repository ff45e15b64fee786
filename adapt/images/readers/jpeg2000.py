"""JPEG 2000. Pillow would cut deep colours to 8 bits, and shift deep greys."""

from PIL import Image
from PIL.Jpeg2KImagePlugin import Jpeg2KImageFile

from adapt.images.depth import DeepRule, Samples
from adapt.images.limits import check_bands
from adapt.images.readers.codestreams import JPEG_2000_START, box_step, declared_by
from adapt.images.readers.picture import PillowPicture

HEADER_BYTES = 4096


class Jpeg2000(PillowPicture):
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
