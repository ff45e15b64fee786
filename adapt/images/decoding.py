"""From a file or its bytes, whose first ones tell its format, to the array that a network takes."""

import io
import math
import os
import random
import re
import stat
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import BinaryIO, NamedTuple

import numpy as np
from pi_heif.as_plugin import HeifImageFile
from PIL import Image
from PIL.AvifImagePlugin import AvifImageFile
from PIL.BmpImagePlugin import BmpImageFile
from PIL.WebPImagePlugin import WebPImageFile

from adapt.images.appearance import in_mode, plain_colours, turn_upright, upright_size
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
from adapt.images.limits import FILE_LIMITS, ImageError, ImageTooLarge, Limits
from adapt.images.readers import Netpbm, Picture, Plain, StillGif
from adapt.images.readers.jpeg import Jpeg, Jpeg2000
from adapt.images.readers.png import Png
from adapt.images.readers.tiff import open_tiff
from adapt.images.resizing import RESIZE_RULE, Resize, Size, sides

SIGNATURE_BYTES = 136
FILES_THAT_FIX_A_RANGE = 200
Source = bytes | str | os.PathLike[str]


class Format(NamedTuple):
    name: str
    signature: bytes  # a regular expression
    extensions: str
    reader: Callable[[BinaryIO, Limits], Picture] | None


def _open_dicom(stream: BinaryIO, limits: Limits) -> Picture:
    from adapt.images.readers.dicom import Dicom  # only such a file needs pydicom

    return Dicom(stream, limits)


# Old scanners leave out the preamble, and start with one of the first tags.
_DICOM = rb".{128}DICM[\x00\x02\x08]\x00|[\x02\x08]\x00[\x00-\x16]\x00(UL|UI|CS|OB|[\x02-\x40]\x00\x00\x00)"

# No other decoder is ever tried.
# Stricter than Pillow's own signatures, which take a note that starts "BMW" or "P1" for an image.
FORMATS = (
    Format("JPEG", rb"\xff\xd8\xff", ".jpg .jpeg .jpe .jfif .mpo", Jpeg),
    Format("PNG", rb"\x89PNG\r\n\x1a\n", ".png .apng", Png),
    Format("DICOM", _DICOM, ".dcm .dicom", _open_dicom),  # its preamble may be a TIFF header
    Format("TIFF", rb"II[*+]\x00|MM\x00[*+]", ".tif .tiff", open_tiff),
    Format("WebP", rb"RIFF.{4}WEBP", ".webp", partial(Plain, WebPImageFile)),
    Format("AVIF", rb".{4}ftyp(m[is]f1(.{4}){1,12}?)?avi[fs]", ".avif", partial(Plain, AvifImageFile)),
    Format("HEIC", rb".{4}ftyp(he[iv][cxms]|m[is]f1)", ".heic .heif .hif", partial(Plain, HeifImageFile)),
    Format("JPEG 2000", rb"\0\0\0\x0cjP  |\xff\x4f\xff\x51", ".jp2 .j2k .j2c .jpf .jpx", Jpeg2000),
    Format("GIF", rb"GIF8[79]a", ".gif", partial(Plain, StillGif)),
    Format("BMP", rb"BM.{13}\x00\x00\x00", ".bmp", partial(Plain, BmpImageFile)),
    Format("Netpbm", rb"P[1-6]\s+(#|\d+\s+\d)", ".pbm .pgm .ppm .pnm", Netpbm),
    Format("JPEG XL", rb"\0\0\0\x0cJXL |\xff\x0a", ".jxl", None),
)
FORMAT_NAMES = ", ".join(known.name for known in FORMATS if known.reader)
EXTENSIONS = tuple(extension for known in FORMATS for extension in known.extensions.split())


def as_pointer(start: bytes) -> str | None:
    """The cause and the remedy, if the file only stands for one that a clone has not fetched."""
    if start.startswith(b"version https://git-lfs"):
        return "a pointer of Git LFS, without the content; run `git lfs pull` in its repository"
    if re.match(rb"[\w./]*/annex/objects/", start):
        return "a pointer of git-annex, without the content; run `git annex get` in its repository"
    return None


def identify_file(path: str) -> Format | None:
    """None also for a file that cannot be read."""
    try:
        with open(path, "rb", buffering=0) as file:
            return identify(file.read(SIGNATURE_BYTES))
    except OSError:
        return None


def identify(start: bytes) -> Format | None:
    """The format of a file, given its first `SIGNATURE_BYTES` bytes."""
    return next((known for known in FORMATS if re.match(known.signature, start, re.DOTALL)), None)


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
            found = identify(start := stream.read(SIGNATURE_BYTES))
            if found is None:
                raise ImageError(
                    as_pointer(start) or f"not an image in a known format; save it as one of {FORMAT_NAMES}"
                )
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
