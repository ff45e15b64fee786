"""Open an image as far as its header, and refuse it there if it is past the limits."""

import io
import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import IO

from PIL import Image
from PIL.ImageFile import ImageFile
from PIL.TiffImagePlugin import TILELENGTH, TILEWIDTH, TiffImageFile

from adapt.errors import InputError
from adapt.images.formats import FORMAT_NAMES, SIGNATURE_BYTES, identify

Source = bytes | str | os.PathLike[str]


class ImageError(InputError):
    """One image cannot be used. The message leaves out the path, which the caller adds."""


class ImageTooLarge(ImageError):
    """An image is past the limit on pixels or on bytes."""


@dataclass(frozen=True)
class Limits:
    """The most that one image may hold."""

    pixels: int
    bytes: int


FILE_LIMITS = Limits(pixels=250_000_000, bytes=2_000_000_000)

# Resizing takes memory in proportion to each side, so a thin strip within the pixel limit could exhaust it.
LONGEST_SIDE = 65_535

# Pillow's own limit, which has no per-call setting, would refuse a 200-megapixel TIFF or WebP.
if Image.MAX_IMAGE_PIXELS is not None:
    Image.MAX_IMAGE_PIXELS = max(Image.MAX_IMAGE_PIXELS, FILE_LIMITS.pixels)


@contextmanager
def open_image(source: Source, limits: Limits) -> Iterator[ImageFile]:
    """Yield the image, not yet decoded. Whatever fails, here or in the block, becomes an `ImageError`."""
    try:
        with _open_stream(source) as stream:
            _check_bytes(stream.seek(0, os.SEEK_END), limits)
            stream.seek(0)
            found = identify(stream.read(SIGNATURE_BYTES))
            if found is None:
                raise ImageError(f"not an image in a known format; save it as one of {FORMAT_NAMES}")
            stream.seek(0)
            with found.reader(stream) as image:
                _check_pixels(image, limits)
                yield image
    except ImageError:
        raise
    except Image.DecompressionBombError as error:
        raise ImageTooLarge(
            f"the image is past the limit of {limits.pixels:,} pixels; scale it down"
        ) from error
    except MemoryError as error:
        raise ImageTooLarge("there is not enough memory to decode the image; scale it down") from error
    except Exception as error:  # decoders raise every kind of exception on damaged data
        detail = " ".join(str(error).split())[:200] or type(error).__name__
        raise ImageError(
            f"the image is truncated, damaged or of an unsupported kind ({detail}); "
            "copy it again, or save it as PNG or JPEG"
        ) from error


def _open_stream(source: Source) -> IO[bytes]:
    if isinstance(source, bytes):
        return io.BytesIO(source)
    try:
        # Opening a pipe would wait for a writer, for ever.
        if not stat.S_ISREG(os.stat(source).st_mode):
            raise ImageError("not a regular file; give an image file instead")
        return open(source, "rb")
    except OSError as error:
        raise ImageError(
            f"cannot read the file ({error.strerror}); check its path and permissions"
        ) from error


def _check_bytes(length: int, limits: Limits) -> None:
    if length == 0:
        raise ImageError("the file is empty; copy it again or remove it")
    if length > limits.bytes:
        raise ImageTooLarge(
            f"the file has {length:,} bytes, past the limit of {limits.bytes:,}; scale it down or compress it"
        )


def _check_pixels(image: ImageFile, limits: Limits) -> None:
    sizes = [image.size]
    if isinstance(image, TiffImageFile):
        # A tile is allocated whole, however small the image that it covers.
        sizes.append((image.tag_v2.get(TILEWIDTH, 0), image.tag_v2.get(TILELENGTH, 0)))
    for width, height in sizes:
        if max(width, height) > LONGEST_SIDE or width * height > limits.pixels:
            raise ImageTooLarge(
                f"the image declares {width:,} x {height:,} pixels, past the limit of "
                f"{limits.pixels:,} in all or {LONGEST_SIDE:,} a side; scale it down"
            )
