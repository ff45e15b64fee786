"""One picture, saved in the many ways that people save pictures."""

import io
import struct
import zlib
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pillow_heif
from PIL import ExifTags, Image, ImageCms, ImageDraw, ImageOps

LOSSY = 3.0

# How a camera stores an upright scene under each EXIF orientation, written without Pillow's help.
STORED_AS = {
    1: lambda pixels: pixels,
    2: lambda pixels: pixels[:, ::-1],
    3: lambda pixels: pixels[::-1, ::-1],
    4: lambda pixels: pixels[::-1],
    5: lambda pixels: pixels.swapaxes(0, 1),
    6: lambda pixels: pixels[:, ::-1].swapaxes(0, 1),
    7: lambda pixels: pixels[::-1, ::-1].swapaxes(0, 1),
    8: lambda pixels: pixels[::-1].swapaxes(0, 1),
}


class Variant(NamedTuple):
    """`data` decodes as `reference`, a plain PNG, within a mean absolute error of `tolerance` out of 255."""

    data: bytes
    reference: bytes
    tolerance: float = 0.0


def clean_picture() -> Image.Image:
    """A 96 x 64 RGB picture with no symmetry, and a white corner that some variants make transparent."""
    y, x = np.mgrid[:64, :96]
    picture = Image.fromarray(np.stack([40 + 2 * x, 30 + 3 * y, 200 - x - y], axis=-1).astype(np.uint8))
    draw = ImageDraw.Draw(picture)
    draw.rectangle((0, 0, 31, 15), fill="white")
    draw.ellipse((52, 28, 84, 56), fill=(20, 30, 40))
    return picture


def encode(picture: Image.Image, format: str = "PNG", **options: Any) -> bytes:
    file = io.BytesIO()
    if format == "HEIF":
        pillow_heif.from_pillow(picture).save(file, **options)
    else:
        picture.save(file, format, **options)
    return file.getvalue()


def encode_turned(picture: Image.Image, orientation: int, format: str, **options: Any) -> bytes:
    """The picture as a camera held that way would store it."""
    exif = Image.Exif()
    exif[ExifTags.Base.Orientation] = orientation
    stored = Image.fromarray(STORED_AS[orientation](np.asarray(picture)))
    return encode(stored, format, exif=exif.tobytes(), **options)


def chunk(body: bytes) -> bytes:
    return struct.pack(">I", len(body) - 4) + body + struct.pack(">I", zlib.crc32(body))


def png_bytes(width: int, height: int, depth: int = 8, rows: bytes = b"\0") -> bytes:
    """An RGB PNG that declares this size, whatever its `rows` hold."""
    header = b"IHDR" + struct.pack(">IIBBBBB", width, height, depth, 2, 0, 0, 0)
    return b"\x89PNG\r\n\x1a\n" + chunk(header) + chunk(b"IDAT" + zlib.compress(rows)) + chunk(b"IEND")


@cache
def variants() -> dict[str, Variant]:
    """Each variant by name. One that cannot hold the clean picture has a grey or reduced reference."""
    picture = clean_picture()
    groups = (_formats, _orientations, _colour_models, _depths, _transparencies, _first_frames)
    from tests.scientific_variants import GROUPS  # it builds on this module

    return {name: variant for group in (*groups, *GROUPS) for name, variant in group(picture).items()}


def _formats(picture: Image.Image) -> dict[str, Variant]:
    clean = encode(picture)
    return {
        "png": Variant(encode(picture, compress_level=0), clean),
        "bmp": Variant(encode(picture, "BMP"), clean),
        "ppm": Variant(encode(picture, "PPM"), clean),
        "tiff": Variant(encode(picture, "TIFF"), clean),
        "tiff-lzw": Variant(encode(picture, "TIFF", compression="tiff_lzw"), clean),
        "tiff-big": Variant(encode(picture, "TIFF", big_tiff=True), clean),
        "webp-lossless": Variant(encode(picture, "WEBP", lossless=True), clean),
        "webp": Variant(encode(picture, "WEBP", quality=95), clean, LOSSY),
        "avif": Variant(encode(picture, "AVIF", quality=95, speed=10), clean, LOSSY),
        "heic": Variant(encode(picture, "HEIF", quality=80), clean, LOSSY),
        "jpeg": Variant(encode(picture, "JPEG", quality=95), clean, LOSSY),
        "jpeg-progressive": Variant(encode(picture, "JPEG", quality=95, progressive=True), clean, LOSSY),
        "jpeg-large": Variant(encode(picture.resize((1001, 701)), "JPEG", quality=95), clean, LOSSY),
        "jpeg-damaged-exif": Variant(encode(picture, "JPEG", quality=95, exif=b"Exif\0\0junk"), clean, LOSSY),
    }


def _orientations(picture: Image.Image) -> dict[str, Variant]:
    clean = encode(picture)
    found = {}
    for turn in STORED_AS:
        found[f"jpeg-orientation-{turn}"] = Variant(
            encode_turned(picture, turn, "JPEG", quality=95), clean, LOSSY
        )
        found[f"png-orientation-{turn}"] = Variant(encode_turned(picture, turn, "PNG"), clean)
        found[f"tiff-orientation-{turn}"] = Variant(encode_turned(picture, turn, "TIFF"), clean)
    for format in ("WEBP", "AVIF", "HEIF"):
        found[f"{format.lower()}-orientation-6"] = Variant(
            encode_turned(picture, 6, format, quality=90), clean, LOSSY
        )
    return found


def _colour_models(picture: Image.Image) -> dict[str, Variant]:
    clean, grey, palette = encode(picture), picture.convert("L"), picture.quantize(256)
    one_bit = grey.convert("1", dither=Image.Dither.NONE)
    srgb = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    # A profile with the red and blue primaries exchanged, so that ignoring it is plain to see.
    bgr = srgb.replace(b"rXYZ", b"?XYZ").replace(b"bXYZ", b"rXYZ").replace(b"?XYZ", b"bXYZ")
    exchanged = Image.merge("RGB", picture.split()[::-1])
    return {
        "jpeg-cmyk": Variant(encode(picture.convert("CMYK"), "JPEG", quality=95), clean, LOSSY),
        "tiff-cmyk": Variant(encode(picture.convert("CMYK"), "TIFF"), clean),
        "tiff-lab": Variant(encode(picture.convert("LAB"), "TIFF"), clean, 1.0),
        "png-srgb-profile": Variant(encode(picture, icc_profile=srgb), clean, 0.5),
        "png-profile": Variant(encode(exchanged, icc_profile=bgr), clean, 0.5),
        "png-profile-with-alpha": Variant(encode(exchanged.convert("RGBA"), icc_profile=bgr), clean, 0.5),
        "jpeg-profile": Variant(encode(exchanged, "JPEG", quality=95, icc_profile=bgr), clean, LOSSY),
        "heic-profile": Variant(encode(exchanged, "HEIF", quality=80, icc_profile=bgr), clean, LOSSY),
        "png-damaged-profile": Variant(encode(picture, icc_profile=b"no profile"), clean),
        "png-grey": Variant(encode(grey), encode(grey.convert("RGB"))),
        "jpeg-grey": Variant(encode(grey, "JPEG", quality=95), encode(grey), LOSSY),
        "png-palette": Variant(encode(palette), encode(palette.convert("RGB"))),
        "png-1-bit": Variant(encode(one_bit), encode(one_bit.convert("RGB"))),
        "tiff-fax": Variant(encode(one_bit, "TIFF", compression="group4"), encode(one_bit.convert("RGB"))),
    }


def _depths(picture: Image.Image) -> dict[str, Variant]:
    grey = np.asarray(picture.convert("L")).astype(np.int64)
    reference = encode(picture.convert("L"))
    rows = b"".join(b"\0" + row.repeat(2).tobytes() for row in np.asarray(picture))

    def deep(values: np.ndarray, dtype: str, format: str = "TIFF", **options: Any) -> Variant:
        return Variant(encode(Image.fromarray(values.astype(dtype)), format, **options), reference)

    return {
        "png-16-bit-colour": Variant(png_bytes(*picture.size, depth=16, rows=rows), encode(picture)),
        "png-16-bit": deep(grey * 257, "<u2", "PNG"),
        "png-16-bit-colour-key": deep(np.where(grey == 255, 1, grey * 257), "<u2", "PNG", transparency=1),
        "pgm-16-bit": deep(grey * 257, "<u2", "PPM"),
        "tiff-16-bit": deep(grey * 257, "<u2"),
        "tiff-16-bit-big-endian": deep(grey * 257, ">u2"),
        "tiff-12-bits-in-16": deep(np.rint(grey * 4095 / 255), "<u2"),
        "tiff-8-bits-in-16": deep(grey, "<u2"),
        "tiff-32-bit": deep(grey * 2**23, "<i4"),
        "tiff-float": deep(grey / 255, "<f4"),
        "tiff-float-to-255": deep(grey, "<f4"),
    }


def _transparencies(picture: Image.Image) -> dict[str, Variant]:
    """The white corner is transparent, and hides another colour."""
    clean, corner, hidden = encode(picture), (0, 0, 32, 16), (0, 90, 0)
    rgba = picture.convert("RGBA")
    rgba.paste((*hidden, 0), corner)
    palette = picture.quantize(255)
    reduced = encode(palette.convert("RGB"))
    palette.putpalette([*palette.getpalette()[: 3 * 255], *hidden])
    palette.paste(255, corner)
    return {
        "png-alpha": Variant(encode(rgba), clean),
        "tiff-alpha": Variant(encode(rgba, "TIFF"), clean),
        "webp-alpha": Variant(encode(rgba, "WEBP", lossless=True, exact=True), clean),
        "png-grey-alpha": Variant(encode(rgba.convert("LA")), encode(picture.convert("L"))),
        "png-colour-key": Variant(encode(rgba.convert("RGB"), transparency=hidden), clean),
        "png-palette-alpha": Variant(encode(palette, transparency=255), reduced),
        "gif-alpha": Variant(encode(palette, "GIF", transparency=255), reduced),
    }


def _first_frames(picture: Image.Image) -> dict[str, Variant]:
    clean, palette = encode(picture), picture.quantize(256)
    more = {"save_all": True, "append_images": [ImageOps.invert(picture)]}
    return {
        "gif-animated": Variant(encode(palette, "GIF", disposal=2, **more), encode(palette.convert("RGB"))),
        "png-animated": Variant(encode(picture, "PNG", **more), clean),
        "webp-animated": Variant(encode(picture, "WEBP", lossless=True, **more), clean),
        "tiff-pages": Variant(encode(picture, "TIFF", **more), clean),
        "mpo": Variant(encode(picture, "MPO", quality=95, **more), clean, LOSSY),
    }
