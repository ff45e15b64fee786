"""Open an image as far as its header, and refuse it there if it is past the limits."""

import io
import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from typing import BinaryIO

from PIL import Image

from adapt.images.formats import FORMAT_NAMES, SIGNATURE_BYTES, identify
from adapt.images.limits import ImageError, ImageTooLarge, Limits
from adapt.images.readers.picture import Picture

Source = bytes | str | os.PathLike[str]


@contextmanager
def open_image(source: Source, limits: Limits) -> Iterator[Picture]:
    """Yield the image, not yet decoded. Whatever fails, here or in the block, becomes an `ImageError`."""
    try:
        with _open_stream(source) as stream:
            if not (length := stream.seek(0, os.SEEK_END)):
                raise ImageError("the file is empty; copy it again or remove it")
            limits.check_bytes(length)
            stream.seek(0)
            found = identify(stream.read(SIGNATURE_BYTES))
            if found is None:
                raise ImageError(f"not an image in a known format; save it as one of {FORMAT_NAMES}")
            if found.reader is None:
                raise ImageError(f"{found.name} is not read; save the image as one of {FORMAT_NAMES}")
            stream.seek(0)
            yield found.reader(stream, limits)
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


def _open_stream(source: Source) -> BinaryIO:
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
