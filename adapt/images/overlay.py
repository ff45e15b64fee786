"""A heat map laid over its picture, for the report, the server's page and `dwt-mec explain`."""

import base64
import io

import numpy as np
from PIL import Image

from adapt.images.decoding import PixelSpec, Source, decode, probe

# From no heat to the most. What is cold is dimmed, so that heat shows on a red or a yellow picture too.
COLOURS = np.array([(10, 10, 60), (120, 30, 130), (240, 70, 30), (255, 240, 70)])
OPACITY = 0.45
SMALLEST_SIDE, LARGEST_SIDE = 224, 512  # the longer side of an overlay
MOST_CELLS = 64  # along a side of a map that has been resampled
JPEG_URL = "data:image/jpeg;base64,"


def overlay(picture: Image.Image | np.ndarray, heat_map: np.ndarray) -> Image.Image:
    """The picture, as PIL's or as uint8 [H, W, C], in RGB under a map [h, w] that covers all of it."""
    if isinstance(picture, np.ndarray):
        picture = Image.fromarray(picture[..., 0] if picture.shape[2:] == (1,) else picture)
    heat = Image.fromarray(np.uint8(np.round(255 * scaled(heat_map))))
    heat = heat.resize(picture.size, Image.Resampling.BICUBIC)
    steps = np.linspace(0, 255, len(COLOURS))
    palette = np.stack([np.interp(range(256), steps, channel) for channel in COLOURS.T], axis=1)
    heat.putpalette(palette.astype(np.uint8).tobytes())
    return Image.blend(picture.convert("RGB"), heat.convert("RGB"), OPACITY)


def scaled(heat_map: np.ndarray) -> np.ndarray:
    """From 0, where nothing spoke for the class, to 1 at the peak."""
    heat = np.nan_to_num(np.asarray(heat_map, np.float32), posinf=0).clip(min=0)
    return heat / (heat.max() or 1)


def map_and_overlay(heat_map: np.ndarray, source: Source, spec: PixelSpec) -> tuple[list[list[float]], str]:
    """From a map over the network's input to one over `source`, the picture. Raises only `ImageError`."""
    header = probe(source)
    heat = scaled(on_picture(scaled(heat_map), spec, header.width, header.height))
    longer = max(header.width, header.height)
    scale = min(max(longer, SMALLEST_SIDE), LARGEST_SIDE) / longer
    size = max(round(scale * header.height), 1), max(round(scale * header.width), 1)
    file = io.BytesIO()
    overlay(decode(source, PixelSpec(size, 3, spec.deep)), heat).save(file, "JPEG", quality=85)
    return heat.astype(float).round(3).tolist(), JPEG_URL + base64.b64encode(file.getvalue()).decode()


def on_picture(heat: np.ndarray, spec: PixelSpec, width: int, height: int) -> np.ndarray:
    """Padding is cut off the map, and what a crop kept from the network has no heat."""
    (rows, columns, _), place = spec.shape, spec.rule.place(width, height, spec.size)
    if place == (0, 0, columns, rows):
        return heat
    across, down = heat.shape[1] / columns, heat.shape[0] / rows  # cells for each pixel of the input
    left, top, wide, high = np.multiply(place, [across, down, across, down]).tolist()
    # Twice as fine, since the picture's edges fall inside cells.
    size = min(max(round(2 * wide), 1), MOST_CELLS), min(max(round(2 * high), 1), MOST_CELLS)
    extent = left, top, left + wide, top + high
    moved = Image.fromarray(heat).transform(size, Image.Transform.EXTENT, extent, Image.Resampling.BILINEAR)
    return np.asarray(moved)
