"""Bring deep samples, of more than 8 bits or float, to 8 bits."""

from dataclasses import dataclass
from typing import Final, Literal

import numpy as np
from PIL import Image

from adapt.images.ranges import Extent, Range, measure_extent, usual_range

PER_FILE: Final = "per-file"
FIRST_RELEASE: Final = "first-release"
# Which values are black and white: these two, those that suit each file, or those that release 0.1 chose.
DeepRule = Range | Literal["per-file", "first-release"]

HIGH_BYTE: Range = (127.5, 127.5 + 255 * 256)  # rounding on this range drops the low byte
ROWS_AT_A_TIME = 256  # a float copy of a whole large image would double its memory


@dataclass
class Samples:
    """Values as they were measured, which no screen can show until black and white are chosen."""

    values: np.ndarray  # [H, W, 1 or 3]
    alpha: np.ndarray | None = None  # [H, W]
    missing: np.ndarray | None = None  # like `values`: where the file says that it has no data
    inverted: bool = False  # the least value is white
    window: Range | None = None  # the file's own choice, which no rule overrides
    first_range: Range | None = None  # set where the first release did not look at the values
    profile: bytes | None = None

    @classmethod
    def of_bands(cls, bands: np.ndarray, **facts: object) -> "Samples":
        """From [H, W] or [H, W, C], where a second or fourth band is alpha."""
        bands = np.atleast_3d(bands)
        values, alpha = (bands[..., :-1], bands[..., -1]) if bands.shape[2] in (2, 4) else (bands, None)
        return cls(values, alpha, **facts)  # type: ignore[arg-type]

    def extent(self) -> Extent | None:
        return measure_extent(self.values, self.missing)


def to_eight_bits(samples: Samples, rule: DeepRule) -> Image.Image:
    """An image in mode L, LA, RGB or RGBA."""
    pixels = _scaled(samples.values, _range(samples, rule))
    if samples.inverted:
        np.subtract(255, pixels, out=pixels)
    if samples.missing is not None and rule != FIRST_RELEASE:
        pixels[samples.missing] = 0
    if (alpha := samples.alpha) is not None:
        span = samples.first_range if rule == FIRST_RELEASE else None
        pixels = np.dstack([pixels, _scaled(alpha, span or (0, opaque_value(alpha)))])
    image = Image.fromarray(pixels[..., 0] if pixels.shape[2] == 1 else pixels)
    image.info["icc_profile"] = samples.profile
    return image


def opaque_value(alpha: np.ndarray) -> int:
    """1 for floats, and otherwise the top of the bits that are in use."""
    return 1 if alpha.dtype.kind == "f" else 2 ** max(8, int(alpha.max()).bit_length()) - 1


def _range(samples: Samples, rule: DeepRule) -> Range:
    if samples.window:
        return samples.window
    if rule == FIRST_RELEASE:
        return samples.first_range or _first_release_range(samples.values)
    extent = samples.extent() or Extent(0, 0, whole=True)
    if isinstance(rule, str):
        return usual_range(extent)
    # Shares of 1 among counts, or counts among shares, would come out all black or all white.
    shares_among_counts = not extent.whole and extent.high <= 1 and rule[1] >= 255
    counts_among_shares = extent.whole and extent.high > 1 and rule[1] <= 1
    return usual_range(extent) if shares_among_counts or counts_among_shares else rule


def _first_release_range(stored: np.ndarray) -> Range:
    values = _finite(stored)
    black, peak = min(float(values.min()), 0), float(values.max())
    if stored.dtype.kind == "f" and (peak <= 1 or not np.array_equal(values, np.rint(values))):
        return black, max(peak, 1)
    return black, next((level for level in (2**8 - 1, 2**12 - 1, 2**16 - 1) if peak <= level), peak)


def _scaled(stored: np.ndarray, span: Range) -> np.ndarray:
    black, white = span
    scale = 255 / (white - black)
    pixels = np.empty(stored.shape, np.uint8)
    for top in range(0, len(stored), ROWS_AT_A_TIME):
        values = _finite(stored[top : top + ROWS_AT_A_TIME])
        with np.errstate(all="ignore"):  # whatever overflows is clipped
            values *= scale
            values -= black * scale
            pixels[top : top + ROWS_AT_A_TIME] = np.rint(values, out=values).clip(0, 255, out=values)
    return pixels


def _finite(stored: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        values = stored.astype(np.float32)
    values[~np.isfinite(values)] = 0
    return values
