"""The range of values that images really use."""

import math
from collections.abc import Sequence

import numpy as np

Range = tuple[float, float]
_MOST_VALUES_SORTED = 2**16
_ODD_IMAGES = 0.02
_STEPS = 128
# These stand for no measurement, also in files that do not say so.
_FILL_VALUES = (-9999, -32768)
_ABSURD = 1e30


def range_of_plane(values: np.ndarray) -> Range | None:
    """Return the darkest and the brightest value, or None if there is none. Single hot or dead pixels do not count.

    A value counts if 1% of the pixels reach it, or a block of 2 by 2 does, so a small bright spot does count. So
    does any value near those, or the finest details would be clipped.
    """
    if values.dtype.kind in "fi":
        values = values.astype(np.result_type(values, np.float32))
        values[np.isin(values, _FILL_VALUES) | (np.abs(values) > _ABSURD)] = np.nan
    some = values.ravel()[:: 1 + 2 * (values.size // _MOST_VALUES_SORTED)]
    some = some[~np.isnan(some)]
    if not len(some):
        return None
    low = float(np.quantile(some, 0.01, method="higher"))
    high = float(np.quantile(some, 0.99, method="lower"))
    if min(values.shape) > 1:
        low = float(np.fmin(low, np.fmin.reduce(_of_blocks(np.maximum, values), axis=None)))
        high = float(np.fmax(high, np.fmax.reduce(_of_blocks(np.minimum, values), axis=None)))
    low, high = sorted((low, high))
    margin = (high - low) / 4
    near = values[(values >= low - margin) & (values <= high + margin)]
    return float(near.min()), float(near.max())


def _of_blocks(combine: np.ufunc, values: np.ndarray) -> np.ndarray:
    pairs = combine(values[1:], values[:-1])
    return combine(pairs[:, 1:], pairs[:, :-1])


def common_range(ranges: Sequence[Range | None]) -> Range:
    """Return a range that covers the images' own, but for a few that lie far outside the others.

    Its ends are round, so that a few more images seldom change it, and with it every cached feature.
    """
    known = [each for each in ranges if each is not None]
    if not known:
        return 0.0, 255.0
    lows, highs = np.array(known).T
    usual_span = np.quantile(highs, 1 - _ODD_IMAGES, method="lower") - np.quantile(lows, _ODD_IMAGES, method="higher")
    low = -_upper_end(-lows, usual_span)
    high = _upper_end(highs, usual_span)
    if high <= low:
        return low, low + max(1.0, abs(low))
    step = 2.0 ** math.floor(math.log2(high - low)) / _STEPS
    return math.floor(low / step) * step, math.ceil(high / step) * step


def _upper_end(highs: np.ndarray, usual_span: float) -> float:
    """Images far above the others are clipped, with some room left so that they are still the brightest."""
    is_near = highs <= np.quantile(highs, 1 - _ODD_IMAGES, method="lower") + 2 * usual_span
    if usual_span <= 0 or is_near.all():
        return float(highs.max())
    return float(highs[is_near].max() + usual_span / 8)
