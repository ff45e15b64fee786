"""Choose the values that stand for black and white in one deep image, or in all those of a domain."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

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


class Extent(NamedTuple):
    """The least and the greatest value that belong to the picture."""

    low: float
    high: float
    whole: bool  # all values are whole numbers


def measure_extent(values: np.ndarray, missing: np.ndarray | None) -> Extent | None:
    """Without no-data values and hot pixels. None if nothing else is there."""
    step = math.ceil(math.sqrt(values.size / MOST_VALUES_MEASURED))
    some = values[::step, ::step] if missing is None else values[::step, ::step][~missing[::step, ::step]]
    with np.errstate(invalid="ignore"):
        some = some.astype(np.float64).ravel()
        some = np.sort(some[(np.abs(some) < LARGEST_VALUE) & (some.astype(values.dtype) != NETCDF_FILL)])
    if not len(some):
        return None
    some = _without_outliers(_without_no_data(some))
    return Extent(float(some[0]), float(some[-1]), bool((some == np.rint(some)).all()))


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
