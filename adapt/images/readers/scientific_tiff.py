"""TIFF through tifffile: deep samples, separate bands or channels, and GDAL's no-data value."""

import io
import logging
import math
from typing import Any

import numpy as np
from PIL import Image
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC, TIFF, TiffFile

from adapt.images.depth import FIRST_RELEASE, HIGH_BYTE, DeepRule, Samples, opaque_value, to_eight_bits
from adapt.images.limits import ImageError, check_bands
from adapt.images.readers import Picture
from adapt.images.readers.jpeg import declared_by
from adapt.images.readers.tiff_tags import LAYOUT_TAGS, channel_pages, tag_codes

GREYS = (PHOTOMETRIC.MINISWHITE, PHOTOMETRIC.MINISBLACK)
JPEGS = (COMPRESSION.JPEG, COMPRESSION.ALT_JPEG, COMPRESSION.JPEG_LOSSY)
JPEG_2000S = (33003, 33004, 33005, COMPRESSION.JPEG2000)
ALPHAS = (EXTRASAMPLE.ASSOCALPHA, EXTRASAMPLE.UNASSALPHA)
MOST_SAMPLES = 6  # colour, alpha and two that are ignored

logging.getLogger("tifffile").setLevel(logging.CRITICAL)  # it remarks on every damaged tag


class ScientificTiff(Picture):
    def _open(self) -> tuple[int, int]:
        # Without its flavours, tifffile reads the one page, and opens no file that the metadata names.
        flavours: Any = dict.fromkeys(("is_ome", "is_lsm", "is_ndpi", "is_scanimage"), False)
        self._file = TiffFile(self._stream, name="image", **flavours)
        self._page = page = self._file.pages.first
        self._check(page)
        self._has_alpha = bool(page.extrasamples) and page.extrasamples[-1] in ALPHAS
        is_one_band = page.samplesperpixel == 1 and page.photometric in GREYS
        self._channels = channel_pages(page.description) if is_one_band else range(1)
        return page.imagewidth, page.imagelength

    def is_grey(self) -> bool:
        is_grey = self._page.photometric in GREYS and self._page.samplesperpixel - self._has_alpha == 1
        return is_grey and len(self._channels) == 1

    def is_deep(self) -> bool:
        return self._page.dtype not in (np.uint8, np.bool_) and self._page.photometric != PHOTOMETRIC.PALETTE

    def orientation(self) -> int:
        turn = self._page.tags.valueof("Orientation")
        return int(turn) if turn in range(1, 9) else 1

    def read(self, least_side: int, rule: DeepRule) -> Image.Image | Samples:
        page, colours = self._page, self._page.photometric
        if colours == PHOTOMETRIC.PALETTE and page.colormap is not None:
            return Image.fromarray(
                (page.colormap.T >> 8).astype(np.uint8)[self._bands(page)[..., 0].astype(int)]
            )
        if colours == PHOTOMETRIC.SEPARATED and page.samplesperpixel == 4 and page.bitspersample in (8, 16):
            inks = (self._bands(page) >> (page.bitspersample - 8)).astype(np.uint8)
            image = Image.frombytes("CMYK", self.size, inks.tobytes())
            image.info["icc_profile"] = page.iccprofile
            return image
        values, alpha = self._values(rule)
        samples = Samples(values, alpha, inverted=colours == PHOTOMETRIC.MINISWHITE, profile=page.iccprofile)
        if not self.is_deep():
            samples.window = (0, 2 ** np.max(page.bitspersample).item() - 1)
            return to_eight_bits(samples, rule)
        if colours == PHOTOMETRIC.RGB and values.dtype == np.uint16:
            samples.first_range = HIGH_BYTE
        samples.missing = _equal_to(values, page.tags.valueof("GDAL_NODATA"))
        return samples

    def _values(self, rule: DeepRule) -> tuple[np.ndarray, np.ndarray | None]:
        """The colours and the alpha."""
        page = self._page
        if len(self._channels) > 1 and rule != FIRST_RELEASE:
            check_bands(len(self._channels))
            pages = [self._file.pages[number].aspage() for number in self._channels]
            if any(other.shape != page.shape for other in pages):
                raise ValueError("its channels differ in size")
            return np.dstack([self._bands(other) for other in pages]), None
        count = page.samplesperpixel - self._has_alpha
        if page.photometric == PHOTOMETRIC.RGB and page.samplesperpixel <= MOST_SAMPLES:
            count = min(count, 3)
        elif page.photometric not in (*GREYS, PHOTOMETRIC.RGB) and page.compression not in JPEGS + JPEG_2000S:
            raise ValueError(f"colours stored as {getattr(page.photometric, 'name', page.photometric)}")
        check_bands(count)
        bands = self._bands(page)
        values, alpha = bands[..., :count], bands[..., -1] if self._has_alpha else None
        if alpha is not None and page.extrasamples[-1] == EXTRASAMPLE.ASSOCALPHA and alpha.any():
            opaque = opaque_value(alpha)
            cover = np.where(alpha > 0, alpha / np.float32(opaque), 1)[..., None]
            values = np.minimum(values / cover, opaque).astype(values.dtype)
        return values, alpha

    def _check(self, page: Any) -> None:
        self._limits.check_size(page.imagewidth, page.imagelength * page.imagedepth)
        self._limits.check_size(page.tilewidth, page.tilelength * page.tiledepth)
        if any(code not in page.tags for code in tag_codes(self._stream, page.offset) & LAYOUT_TAGS):
            raise ValueError("a tag that describes its pixels is damaged")
        if page.dtype is None or page.dtype.kind == "c" or not page.size:
            raise ValueError("it holds no real numbers")

    def _bands(self, page: Any) -> np.ndarray:
        """[H, W, samples]. tifffile would fill in what is missing, so that is looked for first."""
        self._check(page)
        parts = list(zip(page.dataoffsets, page.databytecounts, strict=True))
        cut = any(start + length > self._file.filehandle.size for start, length in parts)
        is_sparse = "GDAL_NODATA" in page.tags or page.is_geotiff  # GDAL leaves empty tiles out
        if cut or len(parts) < math.prod(page.chunked) or not (is_sparse or all(map(all, parts))):
            raise EOFError("the pixel data is cut short")
        if sum(page.databytecounts) > self._file.filehandle.size + 4 * page.nbytes:
            raise ValueError("its parts overlap")
        if page.compression in TIFF.IMAGE_COMPRESSIONS or page.compression == COMPRESSION.LERC:
            for start, length in filter(all, parts):
                self._stream.seek(start)
                self._check_part(page, self._stream.read(length))
        planes = page.asarray(squeeze=False, maxworkers=1)[:, 0]  # [separate bands, H, W, joint bands]
        return planes[0] if len(planes) == 1 else np.moveaxis(planes[..., 0], 0, -1)

    def _check_part(self, page: Any, content: bytes) -> None:
        """A strip or tile that is an image of its own is decoded at whatever size it declares."""
        if page.compression in JPEGS + JPEG_2000S:
            width, height, bands, _ = declared_by(content)
        elif page.compression in (COMPRESSION.PNG, COMPRESSION.WEBP):
            (width, height), bands = Image.open(io.BytesIO(content), formats=["PNG", "WEBP"]).size, 1
        else:
            raise ImageError(
                f"the TIFF is compressed with {page.compression.name}, which is not read; "
                "save it with Deflate or LZW"
            )
        self._limits.check_size(width, height)
        if width * height * bands > 4 * math.prod(page.chunks):
            raise ValueError("a part of it is larger than its header says")


def _equal_to(values: np.ndarray, text: object) -> np.ndarray | None:
    try:
        with np.errstate(all="ignore"):
            return values == float(str(text).replace(",", "."))
    except ValueError:
        return None
