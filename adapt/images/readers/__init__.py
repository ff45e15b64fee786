"""An image that has been opened as far as its header, and the readers that are Pillow's alone.

A format that needs more than Pillow gives has a module in this package, and a line in `decoding.FORMATS`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import BinaryIO

import numpy as np
from PIL import Image
from PIL.GifImagePlugin import GifImageFile
from PIL.ImageFile import ImageFile
from PIL.PpmImagePlugin import PpmImageFile

from adapt.images.appearance import Box, read_orientation
from adapt.images.depth import DeepRule, Samples
from adapt.images.limits import Limits


class Picture(ABC):
    """Making one reads the header alone, and refuses a picture that is past the limits."""

    size: tuple[int, int]  # before `orientation` is applied
    box: Box | None = None  # the part of what `read` gave that the picture covers, if not all

    def __init__(self, stream: BinaryIO, limits: Limits) -> None:
        self._stream, self._limits = stream, limits
        self.size = self._open()
        limits.check_size(*self.size)

    @abstractmethod
    def _open(self) -> tuple[int, int]: ...

    @abstractmethod
    def read(self, least_side: int, rule: DeepRule) -> Image.Image | Samples:
        """The first frame. It may be scaled down, as far as `least_side`."""

    @abstractmethod
    def is_grey(self) -> bool: ...

    @abstractmethod
    def is_deep(self) -> bool:
        """Whether `read` may give `Samples`."""

    def orientation(self) -> int:
        return 1

    def _content(self) -> bytes:
        self._stream.seek(0)
        return self._stream.read()


class PillowPicture(Picture):
    plugin: Callable[[BinaryIO], ImageFile]

    def _open(self) -> tuple[int, int]:
        self._image = self.plugin(self._stream)
        return self._image.size

    def read(self, least_side: int, rule: DeepRule) -> Image.Image | Samples:
        self._image.load()
        if not self._image.mode.startswith(("I", "F")):
            return self._image
        values, key = np.asarray(self._image), self._image.info.get("transparency")
        alpha = None if key is None else (values != key).astype(np.float32)
        return Samples(values[..., None], alpha, profile=self._image.info.get("icc_profile"))

    def is_grey(self) -> bool:
        image = self._image
        if image.mode not in ("P", "PA") or image.palette is None:
            return Image.getmodebase(image.mode) == "L"
        # Asking the image itself for its palette would decode it.
        swatch = Image.new("P", (1, 1))
        swatch.putpalette(image.palette.palette, image.palette.rawmode or image.palette.mode)
        colours = swatch.getpalette() or []
        return colours[0::3] == colours[1::3] == colours[2::3]

    def is_deep(self) -> bool:
        return self._image.mode.startswith(("I", "F"))

    def orientation(self) -> int:
        return read_orientation(self._image)


class Plain(PillowPicture):
    """Of a format that needs nothing but its plugin."""

    def __init__(self, plugin: Callable[[BinaryIO], ImageFile], stream: BinaryIO, limits: Limits) -> None:
        self.plugin = plugin
        super().__init__(stream, limits)


class StillGif(GifImageFile):
    """Pillow paints a canvas for the second frame while it opens the first, before we can check its size."""

    disposal_method = property(lambda self: 0, lambda self, method: None)  # type: ignore[assignment]


class Netpbm(PillowPicture):
    plugin = PpmImageFile

    def read(self, least_side: int, rule: DeepRule) -> Image.Image | Samples:
        if not self._is_deep_colour():
            return super().read(least_side, rule)
        width, height = self.size
        values = np.frombuffer(self._content(), ">u2", height * width * 3, self._image.tile[0].offset)
        return Samples(values.reshape(height, width, 3), first_range=(0, 65535))

    def is_deep(self) -> bool:
        return self._is_deep_colour() or super().is_deep()

    def _is_deep_colour(self) -> bool:
        """Any other greatest value was chosen on purpose, and Pillow takes it for white."""
        return [(tile.codec_name, tile.args) for tile in self._image.tile] == [("ppm", ("RGB", 65535))]
