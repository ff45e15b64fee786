"""From a file or its bytes to the array that a network takes."""

import io
import math
import os
import random
import stat
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import BinaryIO

import numpy as np
from PIL import Image

from adapt.images.colour import in_mode, plain_colours
from adapt.images.depth import (
    FIRST_RELEASE,
    PER_FILE,
    DeepRule,
    Extent,
    Samples,
    joint_extent,
    to_eight_bits,
    usual_range,
)
from adapt.images.formats import FORMAT_NAMES, SIGNATURE_BYTES, identify
from adapt.images.limits import FILE_LIMITS, ImageError, ImageTooLarge, Limits
from adapt.images.orientation import turn_upright, upright_size
from adapt.images.readers import Picture
from adapt.images.resizing import RESIZE_RULE, Placement, Resize, Size, sides

FILES_THAT_FIX_A_RANGE = 200
Source = bytes | str | os.PathLike[str]


@dataclass(frozen=True)
class PixelSpec:
    """A network's input: the upright picture, brought to `size` by the rule `resize`."""

    size: Size
    channels: int
    deep: DeepRule = PER_FILE
    resize: str = RESIZE_RULE  # the name of a `Resize`

    def __post_init__(self) -> None:
        _ = self.rule
        if min(sides(self.size)) < 1 or self.channels not in (1, 3):
            raise ValueError(f"the size must be positive and the channels 1 or 3, not {self}")
        if isinstance(self.deep, str):
            if self.deep not in (PER_FILE, FIRST_RELEASE):
                raise ValueError(f"there is no rule for deep images named {self.deep!r}")
        elif not 0 < self.deep[1] - self.deep[0] < math.inf:
            raise ValueError(f"black must be less than white, and both finite, not {self.deep}")

    @property
    def shape(self) -> tuple[int, int, int]:
        """The height, the width and the channels."""
        return *sides(self.size), self.channels

    @property
    def rule(self) -> Resize:
        return Resize.named(self.resize)

    def place(self, width: int, height: int) -> Placement:
        """Where an upright picture of this width and height lies on the input."""
        return self.rule.place(width, height, self.size)


@dataclass(frozen=True)
class Header:
    """The upright size of a picture, and whether it is stored without colour."""

    width: int
    height: int
    grey: bool


def probe(source: Source) -> Header:
    """Read the header alone, so a file that passes may still fail to decode. Raises only `ImageError`."""
    with open_image(source, FILE_LIMITS) as picture:
        return Header(*upright_size(picture.size, picture.orientation()), grey=picture.is_grey())


def decode(source: Source, spec: PixelSpec, limits: Limits = FILE_LIMITS) -> np.ndarray:
    """The first frame of a path, or of a file's bytes, as uint8 [height, width, channels].

    Safe to call from many threads. Raises only `ImageError`, whatever the bytes.
    """
    with open_image(source, limits) as picture:
        rule, own_size = spec.rule, picture.size
        # The libraries read a JPEG at its full size, and ignore colour profiles.
        content = picture.read(max(own_size if rule.library else sides(rule.frame or spec.size)), spec.deep)
        image = to_eight_bits(content, spec.deep) if isinstance(content, Samples) else content
        image = plain_colours(image, with_profile=not rule.library)
        upright = upright_size(own_size if picture.box else image.size, picture.orientation())
        image, box = turn_upright(image, picture.box or (0, 0, *image.size), picture.orientation())
        if spec.channels == 1:
            image = in_mode(image, "L")
        image = rule(image, box, upright, spec.size)
        if spec.channels == 3:
            image = in_mode(image, "RGB")
        return np.array(image).reshape(spec.shape)


def fit_range(paths: Sequence[str]) -> DeepRule:
    """One range for the deep images of a domain, from a fixed sample. Other images are not decoded."""
    sample = random.Random(0).sample(paths, min(len(paths), FILES_THAT_FIX_A_RANGE))
    extents = [extent for extent in map(_extent, sample) if extent]
    return usual_range(joint_extent(extents)) if extents else PER_FILE


def _extent(path: str) -> Extent | None:
    with suppress(ImageError), open_image(path, FILE_LIMITS) as picture:  # decoding will report it
        if picture.is_deep() and isinstance(samples := picture.read(1, PER_FILE), Samples):
            return None if samples.window else samples.extent()
    return None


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
