"""The same picture as microscopes, satellites and scanners save it, and with flawed metadata."""

import io
import struct
import zlib
from functools import partial

import imagecodecs
import numpy as np
import pydicom
import tifffile
from PIL import Image, ImageCms
from pydicom import uid
from pydicom.encaps import encapsulate

from tests.image_variants import LOSSY, STORED_AS, Variant, chunk, encode, encode_turned

NO_DATA = 42113


def tiff(values, **options):
    tifffile.imwrite(file := io.BytesIO(), values, **options)
    return file.getvalue()


def dicom(values, syntax=uid.ExplicitVRLittleEndian, compress=None, preamble=True, **elements):
    dataset = pydicom.Dataset()
    dataset.SOPClassUID, dataset.SOPInstanceUID = uid.SecondaryCaptureImageStorage, "2.25.7"
    colours = "RGB" if values.shape[-1] == 3 else "MONOCHROME2"
    dataset.set_pixel_data(values, colours, 8 * values.itemsize, generate_instance_uid=False)
    if syntax == uid.RLELossless:
        dataset.compress(syntax, generate_instance_uid=False)
    elif compress:
        dataset.PixelData = encapsulate([bytes(compress(values))])
    dataset.file_meta.TransferSyntaxUID = syntax
    dataset.update(elements)
    if not preamble:
        del dataset.file_meta
    dataset.save_as(file := io.BytesIO(), implicit_vr=syntax.is_implicit_VR, enforce_file_format=preamble)
    return file.getvalue()


def item(**elements):
    dataset = pydicom.Dataset()
    dataset.update(elements)
    return [dataset]


def in_bits(picture, bits):
    return np.rint(np.asarray(picture) / 255 * (2**bits - 1)).astype("u2")


def _tiffs(picture):
    colour, grey = np.asarray(picture), np.asarray(picture.convert("L"))
    planes, deep = np.moveaxis(colour, 2, 0), in_bits(picture, 12)
    apart, bands = {"planarconfig": "separate"}, {"photometric": "minisblack"}
    opaque = np.dstack([deep, np.full_like(deep[..., 0], 4095)])
    palette = picture.quantize(256)
    swatches = np.reshape(palette.getpalette(), (-1, 3)).T.astype("u2") * 257
    turned = {"extratags": [(274, "H", 1, 6)]}
    in_colour = {
        "planar-8-bit": tiff(planes, photometric="rgb", **apart),
        "planar-16-bit": tiff(planes.astype("u2") * 257, photometric="rgb", **apart),
        "tiled-12-bit": tiff(deep, tile=(32, 32), compression="zstd", predictor=True),
        "12-bit-alpha": tiff(opaque, photometric="rgb", extrasamples=["assocalpha"]),
        "12-bit-orientation-6": tiff(STORED_AS[6](deep), **turned),
        "float-colour": tiff(colour / np.float32(255), photometric="rgb", compression="lzw"),
        "three-bands": tiff(colour, planarconfig="contig", **bands),
        "three-bands-planar": tiff(planes, compression="deflate", **apart, **bands),
        "big-and-big-endian": tiff(colour, bigtiff=True, byteorder=">"),
        "jpeg-2000": tiff(deep, compression="jpeg2000", compressionargs={"reversible": True}),
        "imagej-channels": tiff(np.moveaxis(deep, 2, 0), imagej=True, metadata={"axes": "CYX"}),
    }
    in_grey = {
        "float-big-endian": tiff(grey / np.float32(255), byteorder=">", compression="deflate"),
        "float64": tiff(grey / 255),
        "float16": tiff((grey / 255).astype("f2")),
        "signed-big-endian": tiff(grey.astype("i2"), byteorder=">", compression="lzw"),
        "white-is-zero-planar": tiff(65535 - grey.astype("u2") * 257, photometric="miniswhite"),
        **{f"{bits}-bits": tiff(in_bits(grey, bits)) for bits in (9, 10, 11, 13, 14, 15)},
    }
    found = {name: Variant(data, encode(picture)) for name, data in in_colour.items()}
    found |= {name: Variant(data, encode(picture.convert("L"))) for name, data in in_grey.items()}
    found["palette-big-endian"] = Variant(
        tiff(np.asarray(palette), colormap=swatches, bigtiff=True, byteorder=">"),
        encode(palette.convert("RGB")),
    )
    return {f"tiff-{name}": variant for name, variant in found.items()}


def _other_depths(picture):
    clean, grey, deep = encode(picture), picture.convert("L"), in_bits(picture, 12)
    lossless = {"reversible": True, "bitspersample": 12}
    return {
        "png-12-bit-colour": Variant(imagecodecs.png_encode(deep), clean),
        "ppm-12-bit": Variant(b"P6 96 64 65535\n" + deep.astype(">u2").tobytes(), clean),
        "jp2": Variant(encode(picture, "JPEG2000"), clean),
        "j2k": Variant(encode(picture, "JPEG2000", no_jp2=True), clean),
        "jp2-12-bit-colour": Variant(imagecodecs.jpeg2k_encode(deep, **lossless), clean),
        "jp2-12-bit": Variant(imagecodecs.jpeg2k_encode(in_bits(grey, 12), **lossless), encode(grey)),
    }


def _dicoms(picture):
    grey = np.asarray(picture.convert("L"))
    deep, scan = in_bits(grey, 12), grey.astype("i2") * 2 - 100
    # The scan's -100 to 410 are -1200 to -180 once rescaled.
    rescale, window = (
        {"RescaleSlope": 2, "RescaleIntercept": -1000},
        {"WindowCenter": [-689.5, 40], "WindowWidth": [1021, 400]},
    )
    groups = item(PixelValueTransformationSequence=item(**rescale), FrameVOILUTSequence=item(**window))
    table = item(LUTDescriptor=[256, 0, 8], LUTData=np.arange(255, -1, -1, dtype="<u2").tobytes())

    def packed(values, syntax, codec, **options):
        return dicom(values, syntax, lambda values: codec(values, **options), BitsStored=12, HighBit=11)

    in_grey = {
        "8-bit": dicom(grey),
        "12-bit": dicom(deep),
        "no-preamble": dicom(deep, uid.ImplicitVRLittleEndian, preamble=False),
        "deflated": dicom(deep, uid.DeflatedExplicitVRLittleEndian),
        "frames": dicom(np.stack([deep, 4095 - deep])),
        "window": dicom(scan, **rescale, **window),
        "enhanced": dicom(scan, SharedFunctionalGroupsSequence=groups),
        "lookup-table": dicom((255 - grey).astype("u2"), VOILUTSequence=table),
        "empty-window": dicom(deep, WindowCenter=0, WindowWidth=0, RescaleSlope=None, RescaleIntercept=None),
        "monochrome1": dicom(4095 - deep, PhotometricInterpretation="MONOCHROME1"),
        "rle": dicom(deep, uid.RLELossless),
        "lossless-jpeg": packed(deep, uid.JPEGLosslessSV1, imagecodecs.jpeg8_encode, lossless=True),
        "jpeg-ls": packed(deep, uid.JPEGLSLossless, imagecodecs.jpegls_encode),
        "jpeg-2000": packed(deep, uid.JPEG2000Lossless, imagecodecs.jpeg2k_encode, codecformat="j2k"),
    }
    found = {name: Variant(data, encode(picture.convert("L"))) for name, data in in_grey.items()}
    colour, jpeg = np.asarray(picture), encode(picture, "JPEG", quality=95)
    found["colour"] = Variant(dicom(colour), encode(picture))
    found["colour-rle"] = Variant(dicom(colour, uid.RLELossless), encode(picture))
    as_jpeg = dicom(colour, uid.JPEGBaseline8Bit, lambda _: jpeg, PhotometricInterpretation="YBR_FULL_422")
    found["colour-jpeg"] = Variant(as_jpeg, encode(picture), LOSSY)
    ybr = np.asarray(picture.convert("YCbCr"))
    j2k = partial(imagecodecs.jpeg2k_encode, codecformat="j2k", reversible=True, mct=False)
    lossless = partial(imagecodecs.jpeg8_encode, lossless=True)

    def with_jfif(values):  # in place of Adobe's marker, so that libjpeg takes the bands for YCbCr
        return jpeg[:20] + lossless(values)[18:]

    for name, (values, syntax, codec, colours) in {
        "ybr-jpeg-2000": (ybr, uid.JPEG2000Lossless, j2k, "YBR_FULL"),
        "ybr-jp2": (ybr, uid.JPEG2000, partial(j2k, codecformat="jp2", colorspace="SYCC"), "YBR_FULL"),
        "rct-jpeg-2000": (colour, uid.JPEG2000Lossless, partial(j2k, mct=True), "YBR_RCT"),
        "rct-called-ybr": (colour, uid.JPEG2000Lossless, partial(j2k, mct=True), "YBR_FULL"),
        "ybr-lossless-jpeg": (ybr, uid.JPEGLosslessSV1, lossless, "YBR_FULL"),
        "ybr-lossless-jfif": (ybr, uid.JPEGLossless, with_jfif, "YBR_FULL_422"),
        "rgb-lossless-jpeg": (colour, uid.JPEGLosslessSV1, lossless, "RGB"),
        "ybr-jpeg-ls": (ybr, uid.JPEGLSLossless, imagecodecs.jpegls_encode, "YBR_FULL"),
    }.items():
        data = dicom(values, syntax, codec, PhotometricInterpretation=colours)
        found[name] = Variant(data, encode(picture), LOSSY)
    return {f"dicom-{name}": variant for name, variant in found.items()}


def _flawed_metadata(picture):
    clean, junk = encode(picture), b"Exif\0\0II*\0\xff\xff\xff\x7f"
    srgb = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    bgr = srgb.replace(b"rXYZ", b"?XYZ").replace(b"bXYZ", b"rXYZ").replace(b"?XYZ", b"bXYZ")
    large_text = chunk(b"zTXtComment\0\0" + zlib.compress(bytes(3 << 20)))
    turned = encode_turned(picture, 6, "PNG")
    pngs = {
        "large-text": clean[:33] + large_text + clean[33:],
        "large-text-at-the-end": encode(picture, compress_level=0)[:-12] + large_text + clean[-12:],
        "bad-checksum-orientation-6": turned[:33] + chunk(b"tEXta\0b")[:-1] + b"?" + turned[33:],
        "short-resolution": clean[:33] + chunk(b"pHYs\0") + clean[33:],
        "large-profile": encode(Image.merge("RGB", picture.split()[::-1]), icc_profile=bgr + bytes(2 << 20)),
    }
    found = {f"png-{name}": Variant(data, clean, 0.5) for name, data in pngs.items()}
    for name, options in {
        "": {},
        "-progressive": {"progressive": True},
        "-restarts": {"restart_marker_rows": 1},
    }.items():
        jpeg = encode(picture, "JPEG", quality=95, **options)
        found[f"jpeg-no-end{name}"] = Variant(jpeg[:-2], jpeg)
    found["jpeg-short-segments"] = Variant(jpeg[:2] + b"\xff\xe0\0\6JFIF\xff\xee\0\7Adobe" + jpeg[2:], jpeg)
    described = tiff(np.asarray(picture), description="x" * 99, compression="lzw", metadata=None)
    beyond = struct.pack("<HHI", 270, 2, 1 << 30)
    found["tiff-damaged-tag"] = Variant(described.replace(struct.pack("<HHI", 270, 2, 100), beyond), clean)
    found["tiff-damaged-exif"] = Variant(
        tiff(np.asarray(picture), extratags=[(700, "H", 1, 5), (34675, "H", 1, 5)]),
        clean,
    )
    for format in ("WEBP", "AVIF", "HEIF"):
        data = encode_turned(picture, 1, format, quality=90).replace(b"MM\0*\0\0\0\x08", junk[:8][::-1])
        found[f"{format.lower()}-damaged-exif"] = Variant(data, clean, LOSSY)
    return found


GROUPS = (_tiffs, _other_depths, _dicoms, _flawed_metadata)
