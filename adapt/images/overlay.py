"""A heat map laid over its picture, for the report, the server's page and `dwt-mec explain`."""

import numpy as np
from PIL import Image

# From no heat to the most. What is cold is dimmed, so that heat shows on a red or a yellow picture too.
COLOURS = np.array([(10, 10, 60), (120, 30, 130), (240, 70, 30), (255, 240, 70)])
OPACITY = 0.45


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
