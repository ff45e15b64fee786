"""Images as a program holds them, as paths or as the bytes of files, so that one decoder reads them all."""

import io
import os
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from PIL import ExifTags, Image

from adapt.errors import InputError
from adapt.images.appearance import read_orientation
from adapt.images.decoding import Source
from adapt.images.limits import ImageError

OneImage: TypeAlias = Source | Image.Image | np.ndarray | Mapping[str, Any]
Images: TypeAlias = OneImage | Iterable[OneImage]

KINDS = "paths, the bytes of files, PIL images or uint8 arrays"
PNG_MODES = ("1", "L", "LA", "P", "RGB", "RGBA", "I;16", "I;16B")
TIFF_MODES = ("I", "I;16L", "F", "CMYK")


def each_image(images: Images) -> Iterator[OneImage]:
    """The images one by one, and only as they are asked for. A lone image is one, not its letters or rows."""
    if isinstance(images, str | bytes | bytearray | os.PathLike | Image.Image) or _is_undecoded(images):
        return iter([images])  # type: ignore[list-item]
    if isinstance(images, Mapping) or hasattr(images, "columns") or hasattr(images, "column_names"):
        raise InputError('the images are a whole table; give its column of images, such as table["image"]')
    if (pixels := _pixels(images)) is not None:
        lone = pixels.ndim < 3 or (pixels.ndim == 3 and pixels.shape[2] in (1, 3, 4))
        return iter([pixels] if lone and len(np.atleast_1d(pixels)) else pixels)
    if not isinstance(images, Iterable):
        raise InputError(f"the images are of type {type(images).__name__}; give {KINDS}")
    return iter(images)


def as_source(image: OneImage) -> Source:
    """What `decode` takes. Pixels are packed without loss. Raises only `ImageError`."""
    if isinstance(image, str | bytes | os.PathLike):
        return image
    if isinstance(image, bytearray | memoryview):
        return bytes(image)
    if isinstance(image, Image.Image):
        return _unread_file(image) or _packed(image)
    if isinstance(image, Mapping) and _is_undecoded(image):
        return image["bytes"] or image["path"]
    if (pixels := _pixels(image)) is not None:
        return _packed(_from_array(pixels))
    raise ImageError(f"an object of type {type(image).__name__} is no image; give {KINDS}")


def as_files(images: Images, folder: Path) -> list[str]:
    """A path for each image, in order. One that is not a file yet is written into `folder`."""
    paths = []
    for index, image in enumerate(each_image(images)):
        try:
            source = as_source(image)
        except ImageError as error:
            raise InputError(f"{name_of(image, index)}: {error}") from None
        if isinstance(source, bytes):
            folder.mkdir(parents=True, exist_ok=True)
            content, source = source, folder / f"{index:08}"  # the decoder goes by a file's first bytes
            source.write_bytes(content)
        paths.append(os.fspath(source))
    return paths


def name_of(image: OneImage, index: int) -> str:
    """For a message."""
    return f"'{os.fspath(image)}'" if isinstance(image, str | os.PathLike) else f"the image at index {index}"


def _is_undecoded(image: object) -> bool:
    """Hugging Face stores an image so, and gives it so when it is told not to decode."""
    if not (isinstance(image, Mapping) and image.keys() == {"bytes", "path"}):
        return False
    return isinstance(image["bytes"] or image["path"], bytes | str)


def _pixels(images: object) -> np.ndarray | None:
    """An array of numbers, from any library. One of paths or of objects is only a list."""
    if not hasattr(images, "__array__"):
        return None
    array = np.asarray(images)
    return array if array.dtype.kind in "biuf" else None


def _from_array(pixels: np.ndarray) -> Image.Image:
    if pixels.dtype != np.uint8:
        raise ImageError(f"the array is {pixels.dtype}; scale it to 0 to 255, and convert it to uint8")
    if not pixels.size or not (pixels.ndim == 2 or (pixels.ndim == 3 and pixels.shape[2] <= 4)):
        raise ImageError(
            f"the array has the shape {list(pixels.shape)}; give each image as [H, W], or as [H, W, C] "
            "with up to 4 channels last"
        )
    return Image.fromarray(pixels[..., 0] if pixels.shape[2:] == (1,) else pixels)


def _unread_file(image: Image.Image) -> str | None:
    """What `Image.open` has given, and nothing has touched since, is best read from its own file."""
    name = getattr(image, "filename", None)
    untouched = getattr(image, "tile", None) and image.tell() == 0
    return os.fsdecode(name) if name and untouched and os.path.isfile(name) else None


def _packed(image: Image.Image) -> bytes:
    file, exif = io.BytesIO(), Image.Exif()
    try:
        image.load()
        exif[ExifTags.Base.Orientation] = read_orientation(image)
        options = {"exif": exif, "icc_profile": image.info.get("icc_profile")}
        if image.mode in TIFF_MODES:
            image.save(file, "TIFF", compression="raw", **options)
        else:
            plain = image if image.mode in PNG_MODES else image.convert("RGBA")
            plain.save(file, "PNG", compress_level=0, **options)
    except Exception as error:  # as in `open_image`: loading may run any decoder
        raise ImageError(
            f"the PIL image cannot be read ({error}); open it again, or give its path"
        ) from error
    return file.getvalue()
