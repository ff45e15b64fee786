"""Deep samples, of more than 8 bits or float: which values are black and white, and their 8-bit picture."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Final, Literal, NamedTuple

import numpy as np
from PIL import Image

Range = tuple[float, float]

MOST_VALUES_MEASURED = 1 << 18
# What GDAL, ArcGIS, netCDF and cameras write where they have no data, often without declaring it.
USUAL_NO_DATA = (-999, -9999, -32767, -32768, -99999, -999999, -(2**31), 32767, 65535, 2**31 - 1, 2**32 - 1)
LARGEST_VALUE = 3.4e38  # float32's own limits are used in the same way
NETCDF_FILL = np.float32(9.96921e36)
# Hot and dead pixels are few, and lie apart from the rest by a share of its spread.
OUTLIER_SHARE, OUTLIER_GAP, FEWEST_WITH_OUTLIERS = 0.01, 1 / 8, 64
NEARLY_FULL = 0.85
LEAST_CONTRAST = 1 / 8
PER_FILE: Final = "per-file"
FIRST_RELEASE: Final = "first-release"
# Which values are black and white: these two, those that suit each file, or those that release 0.1 chose.
DeepRule = Range | Literal["per-file", "first-release"]

HIGH_BYTE: Range = (127.5, 127.5 + 255 * 256)  # rounding on this range drops the low byte
ROWS_AT_A_TIME = 256  # a float copy of a whole large image would double its memory


class Extent(NamedTuple):
    """The least and the greatest value that belong to the picture."""

    low: float
    high: float
    whole: bool  # all values are whole numbers


def joint_extent(extents: Sequence[Extent]) -> Extent:
    """Of many images, of which a rare odd one does not count."""
    ends = _without_outliers(np.sort([end for extent in extents for end in extent[:2]]))
    return Extent(float(ends[0]), float(ends[-1]), all(extent.whole for extent in extents))


def usual_range(extent: Extent) -> Range:
    """From 0 to 1, or to the top of some number of bits, unless that would leave no contrast."""
    black, white = min(extent.low, 0), _white(extent)
    is_eight_bits = extent.whole and (black, white) == (0, 255)
    if 0 < extent.high - extent.low < LEAST_CONTRAST * (white - black) and not is_eight_bits:
        return extent.low, extent.high
    return black, white


def _white(extent: Extent) -> float:
    if extent.high <= 1 and (extent.high == 1 or not extent.whole):
        return 1
    for bits in range(8, 17):
        # Odd depths and fractions are rare, so they must nearly fill a range to be taken for it.
        is_usual = extent.whole and bits % 2 == 0
        if extent.high < 2**bits and (is_usual or extent.high > NEARLY_FULL * 2**bits):
            return 2**bits - 1
    return extent.high


def _without_no_data(ordered: np.ndarray) -> np.ndarray:
    """A usual no-data value counts as one, however often it occurs, where no other value comes near it."""
    for end in {ordered[0], ordered[-1]}.intersection(USUAL_NO_DATA):
        rest = ordered[ordered != end]
        if len(rest) and rest[0] < rest[-1] and (rest / end).max() < 0.5:
            ordered = rest
    return ordered


def _without_outliers(ordered: np.ndarray) -> np.ndarray:
    tail = math.ceil(OUTLIER_SHARE * len(ordered))
    if len(ordered) < FEWEST_WITH_OUTLIERS or ordered[tail] == ordered[-tail - 1]:
        return ordered  # on an even ground, the few that differ are the picture

    def reach(outwards: np.ndarray, far_end: float) -> int:
        apart = np.abs(np.diff(outwards)) > OUTLIER_GAP * np.abs(outwards[:-1] - far_end)
        return int(apart.argmax()) if apart.any() else tail

    below, above = reach(ordered[tail::-1], ordered[-tail - 1]), reach(ordered[-tail - 1 :], ordered[tail])
    return ordered[tail - below : len(ordered) - tail + above]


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
        """Without no-data values and hot pixels. None if nothing else is there."""
        values, missing = self.values, self.missing
        step = math.ceil(math.sqrt(values.size / MOST_VALUES_MEASURED))
        some = values[::step, ::step] if missing is None else values[::step, ::step][~missing[::step, ::step]]
        with np.errstate(invalid="ignore"):
            some = some.astype(np.float64).ravel()
            some = np.sort(some[(np.abs(some) < LARGEST_VALUE) & (some.astype(values.dtype) != NETCDF_FILL)])
        if not len(some):
            return None
        some = _without_outliers(_without_no_data(some))
        return Extent(float(some[0]), float(some[-1]), bool((some == np.rint(some)).all()))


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
