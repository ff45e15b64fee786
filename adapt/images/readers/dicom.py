"""DICOM through pydicom: the first frame, with its rescale, window and polarity (PS3.3, C.11)."""

import io
import logging
import math
import warnings
import zlib
from contextlib import suppress
from typing import Any

import imagecodecs
import numpy as np
from PIL import Image
from pydicom import Dataset, dcmread, uid
from pydicom.encaps import get_frame
from pydicom.filereader import read_dataset, read_preamble
from pydicom.pixels import apply_color_lut, apply_modality_lut, apply_voi, pixel_array

from adapt.images.depth import DeepRule, Samples
from adapt.images.limits import ImageError, check_bands
from adapt.images.readers import Picture
from adapt.images.readers.jpeg import END, declared_by, jpeg_2000_gives_rgb

MOST_DEFLATED_HEADER_BYTES = 32 << 20
FIRST_PIXEL_TAG = 0x7FE00008
# pydicom itself would need a further package for each of these.
CODECS: dict[str, Any] = {
    **dict.fromkeys(uid.JPEGTransferSyntaxes, imagecodecs.jpeg8_decode),
    **dict.fromkeys(uid.JPEGLSTransferSyntaxes, imagecodecs.jpegls_decode),
    **dict.fromkeys(uid.JPEG2000TransferSyntaxes, imagecodecs.jpeg2k_decode),
}

# It remarks on every value that departs from the standard, and those may be a patient's.
logging.getLogger("pydicom").setLevel(logging.CRITICAL)
warnings.filterwarnings("ignore", module="pydicom")


class Dicom(Picture):
    def _open(self) -> tuple[int, int]:
        self._header = header = self._dataset(pixels=False)
        if "Rows" not in header:
            raise ImageError("the DICOM file holds no image, or is cut short; remove it or copy it again")
        check_bands(header.get("SamplesPerPixel", 1))
        return header.Columns, header.Rows

    def is_grey(self) -> bool:
        return str(self._header.get("PhotometricInterpretation")).startswith("MONOCHROME")

    def is_deep(self) -> bool:
        return self.is_grey() or self._header.get("BitsAllocated") != 8

    def read(self, least_side: int, rule: DeepRule) -> Image.Image | Samples:
        dataset = self._dataset(pixels=True)
        stored = _first_frame(dataset)
        if dataset.PhotometricInterpretation == "PALETTE COLOR":
            stored = apply_color_lut(stored, dataset)
            stored = (stored >> 8 if stored.max() > 255 else stored).astype(np.uint8)
        if stored.ndim == 3:
            return Image.fromarray(stored) if stored.dtype == np.uint8 else Samples(stored)
        values = stored
        with suppress(Exception):  # damaged metadata is no reason to lose sound pixels
            values = apply_modality_lut(stored, _of_first_frame(dataset, "PixelValueTransformationSequence"))
        samples = Samples(values[..., None], inverted=dataset.PhotometricInterpretation == "MONOCHROME1")
        if values.dtype == np.uint8:
            samples.window = (0, 2**dataset.BitsStored - 1)
        with suppress(Exception):
            _apply_window(samples, _of_first_frame(dataset, "FrameVOILUTSequence"))
        with suppress(Exception):
            ends = [
                dataset.PixelPaddingValue,
                dataset.get("PixelPaddingRangeLimit", dataset.PixelPaddingValue),
            ]
            low, high = np.sort(np.array(ends).astype(stored.dtype))
            samples.missing = ((low <= stored) & (stored <= high))[..., None]
        return samples

    def _dataset(self, pixels: bool) -> Dataset:
        self._stream.seek(0)
        read_preamble(self._stream, force=True)
        meta = read_dataset(self._stream, False, True, stop_when=lambda tag, *_: tag.group != 2)
        syntax = meta.get("TransferSyntaxUID")
        if syntax != uid.DeflatedExplicitVRLittleEndian:
            self._stream.seek(0)
            dataset: Any = dcmread(self._stream, stop_before_pixels=not pixels, force=True)
            if not syntax:
                implicit, _ = dataset.original_encoding
                syntax = uid.ImplicitVRLittleEndian if implicit else uid.ExplicitVRLittleEndian
        else:  # pydicom would inflate it all, however much that is
            most = MOST_DEFLATED_HEADER_BYTES + (6 * math.prod(self.size) if pixels else 0)
            content = io.BytesIO(zlib.decompressobj(-zlib.MAX_WBITS).decompress(self._stream.read(), most))
            dataset = read_dataset(
                content, False, True, stop_when=lambda tag, *_: not pixels and tag >= FIRST_PIXEL_TAG
            )
            dataset.NumberOfFrames, syntax = 1, uid.ExplicitVRLittleEndian
        dataset.ensure_file_meta()
        dataset.file_meta.TransferSyntaxUID = syntax
        if pixels and (dataset.Columns, dataset.Rows) != self.size:
            raise ValueError("it states two sizes")
        return dataset


def _first_frame(dataset: Dataset) -> np.ndarray:
    syntax, bands = dataset.file_meta.TransferSyntaxUID, dataset.get("SamplesPerPixel", 1)
    check_bands(bands)
    if syntax not in (*CODECS, uid.RLELossless):
        if syntax not in uid.UncompressedTransferSyntaxes:
            raise ImageError(
                f"the DICOM file is stored as {syntax.name:.80}, which is not read; decompress it"
            )
        return pixel_array(dataset, index=0)
    frame = get_frame(dataset.PixelData, 0, number_of_frames=int(dataset.get("NumberOfFrames") or 1))
    sample_bytes = {8: 1, 16: 2, 32: 4}[dataset.BitsAllocated]
    if syntax == uid.RLELossless:
        length = dataset.Rows * dataset.Columns * bands * sample_bytes
        content = bytes(imagecodecs.dicomrle_decode(frame, f"<u{sample_bytes}", out=length))
    else:
        if declared_by(frame)[:3] != (dataset.Columns, dataset.Rows, bands):
            raise ValueError("its compressed pixels have another size than its header says")
        if END not in frame[-16:]:
            raise EOFError("the pixel data is cut short")
        if syntax == uid.JPEGBaseline8Bit:  # pydicom knows how its colours may be mislabelled
            return pixel_array(dataset, index=0, decoding_plugin="pillow")
        content = _decompress(frame, dataset).astype(f"<u{sample_bytes}").tobytes()
    # As if it had never been compressed, so that pydicom sees to signs, unused bits and colours.
    dataset.PixelData, dataset.NumberOfFrames = content, 1
    dataset.PlanarConfiguration = int(syntax == uid.RLELossless)
    dataset.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
    return pixel_array(dataset, index=0)


def _decompress(frame: bytes, dataset: Dataset) -> np.ndarray:
    """Also sets the dataset's colours to those that the codec gives (PS3.5, 8.2)."""
    syntax = dataset.file_meta.TransferSyntaxUID
    if dataset.get("SamplesPerPixel", 1) == 1:
        return CODECS[syntax](frame)
    is_lossless_jpeg = syntax in (uid.JPEGLossless, uid.JPEGLosslessSV1)
    if syntax in uid.JPEG2000TransferSyntaxes:
        as_stored = not jpeg_2000_gives_rgb(frame)
    else:
        as_stored = is_lossless_jpeg or syntax in uid.JPEGLSTransferSyntaxes
    is_ybr = as_stored and dataset.PhotometricInterpretation in ("YBR_FULL", "YBR_FULL_422")
    dataset.PhotometricInterpretation = "YBR_FULL" if is_ybr else "RGB"
    if is_lossless_jpeg:  # libjpeg cannot convert these, and fails if a marker makes it try
        return CODECS[syntax](frame, colorspace="RGB", outcolorspace="RGB")
    return CODECS[syntax](frame)


def _of_first_frame(dataset: Dataset, sequence: str) -> Dataset:
    """An enhanced file keeps in functional groups what others keep at the top."""
    for groups in ("PerFrameFunctionalGroupsSequence", "SharedFunctionalGroupsSequence"):
        if dataset.get(groups) and dataset[groups][0].get(sequence):
            return dataset[groups][0][sequence][0]
    return dataset


def _apply_window(samples: Samples, dataset: Dataset) -> None:
    if dataset.get("VOILUTSequence"):
        white = 2 ** dataset.VOILUTSequence[0].LUTDescriptor[2] - 1
        samples.values, samples.window = apply_voi(samples.values.astype(int), dataset), (0, white)
        return
    centre, width = (float(np.ravel(dataset[name].value)[0]) for name in ("WindowCenter", "WindowWidth"))
    if not (math.isfinite(centre + width) and centre - width / 2 < centre):
        return
    function = dataset.get("VOILUTFunction")
    if function == "SIGMOID":
        samples.values, samples.window = np.tanh(2 * (samples.values - centre) / width), (-1, 1)
    else:
        is_exact = function == "LINEAR_EXACT" or width <= 1
        samples.window = (centre - width / 2, centre + width / 2 - (0 if is_exact else 1))
