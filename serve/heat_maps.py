"""From a model's heat map, which covers the network's input, to one that covers the user's picture."""

import base64
import io

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from adapt.images import PixelSpec, decode, probe
from adapt.images.decoding import Source
from adapt.images.overlay import overlay, scaled
from serve.answers import Prediction

SMALLEST_SIDE, LARGEST_SIDE = 224, 512  # the longer side of an overlay
MOST_CELLS = 64  # along a side of a map that has been resampled
JPEG_URL = "data:image/jpeg;base64,"


def add_heat_map(answer: Prediction, heat_map: NDArray[np.float32], source: Source, spec: PixelSpec) -> None:
    """From a map over the network's input to one over `source`, the picture. Raises only `ImageError`."""
    header = probe(source)
    heat = scaled(on_picture(scaled(heat_map), spec, header.width, header.height))
    longer = max(header.width, header.height)
    scale = min(max(longer, SMALLEST_SIDE), LARGEST_SIDE) / longer
    size = max(round(scale * header.height), 1), max(round(scale * header.width), 1)
    file = io.BytesIO()
    overlay(decode(source, PixelSpec(size, 3, spec.deep)), heat).save(file, "JPEG", quality=85)
    answer.heat_map = heat.astype(float).round(3).tolist()
    answer.overlay = JPEG_URL + base64.b64encode(file.getvalue()).decode()


def on_picture(heat: NDArray[np.float32], spec: PixelSpec, width: int, height: int) -> NDArray[np.float32]:
    """Padding is cut off the map, and what a crop kept from the network has no heat."""
    (rows, columns, _), place = spec.shape, spec.place(width, height)
    if place == (0, 0, columns, rows):
        return heat
    across, down = heat.shape[1] / columns, heat.shape[0] / rows  # cells for each pixel of the input
    left, top, wide, high = place.left * across, place.top * down, place.width * across, place.height * down
    # Twice as fine, since the picture's edges fall inside cells.
    size = min(max(round(2 * wide), 1), MOST_CELLS), min(max(round(2 * high), 1), MOST_CELLS)
    extent = left, top, left + wide, top + high
    moved = Image.fromarray(heat).transform(size, Image.Transform.EXTENT, extent, Image.Resampling.BILINEAR)
    return np.asarray(moved)
