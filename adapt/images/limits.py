"""The most that one image may hold, and the errors for an image that cannot be used."""

from dataclasses import dataclass

from PIL import Image

from adapt.errors import InputError

# Resizing takes memory in proportion to each side, so a thin strip within the pixel limit could exhaust it.
LONGEST_SIDE = 65_535


class ImageError(InputError):
    """One image cannot be used. The message leaves out the path, which the caller adds."""


class ImageTooLarge(ImageError):
    """An image is past the limit on pixels or on bytes."""


@dataclass(frozen=True)
class Limits:
    """The most that one image may hold."""

    pixels: int
    bytes: int

    def check_bytes(self, length: int) -> None:
        if length > self.bytes:
            raise ImageTooLarge(
                f"the file has {length:,} bytes, past the limit of {self.bytes:,}; "
                "scale it down or compress it"
            )

    def check_size(self, width: int, height: int) -> None:
        if max(width, height) > LONGEST_SIDE or width * height > self.pixels:
            raise ImageTooLarge(
                f"the image declares {width:,} x {height:,} pixels, past the limit of "
                f"{self.pixels:,} in all or {LONGEST_SIDE:,} a side; scale it down"
            )


FILE_LIMITS = Limits(pixels=250_000_000, bytes=2_000_000_000)

# Pillow's own limit, which has no per-call setting, would refuse a 200-megapixel TIFF or WebP.
if Image.MAX_IMAGE_PIXELS is not None:
    Image.MAX_IMAGE_PIXELS = max(Image.MAX_IMAGE_PIXELS, FILE_LIMITS.pixels)


def check_bands(count: int) -> None:
    if count not in (1, 3):
        raise ImageError(
            f"the image has {count:,} bands, and a model takes 1 or 3; save the one or three that matter, "
            "as with gdal_translate -b or ImageJ's Split Channels"
        )
