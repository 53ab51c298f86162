"""Quick estimates of the size of an image's values and of its noise."""

import math
from typing import NamedTuple

import numpy as np

from napari_gcd.model.checks import Array, on_host

_PIXELS_READ = 4096  # about how many pixels are looked at
_RUN_LENGTH = 32  # how many of them lie side by side in a row
# Noise below this fraction of the values' spread is only rounding.
_MIN_NOISE_FRACTION = 1e-5
# A value this many times the others is a sentinel: beside it, float64 cannot resolve their noise.
_SENTINEL_RATIO = 1e11
MEDIAN_ABS_NORMAL = 0.6745  # the median absolute value of a standard normal variable
MEDIAN_TO_SIGMA = 1 / (MEDIAN_ABS_NORMAL * math.sqrt(6))  # for second differences of white noise
_TEXTURE_POWER, _MAX_TEXTURE = 6, 8
"""`Scale.texture` is the ratio of first to second differences to this power, up to this limit.

The ratio is scaled to be 1 for white noise, and is larger for detail. The power suits photographs
of grass, gravel and brick: `benchmarks/constants.py` fits it.
"""


class Scale(NamedTuple):
    magnitude: float
    """The root mean square of the values."""
    noise: float
    """A positive estimate of the noise's sigma. It is too low for correlated noise."""
    texture: float = 1.0
    """The factor by which fine detail may have inflated `noise`. For white noise it is 1."""


def estimate_scale(y: Array, span: float) -> Scale:
    """Return the scale of the 3D image `y`, whose values cover `span`, from short runs of pixels.

    The estimate is rough, and suits tolerances, where too low a value is safe. `napari_gcd.noise`
    measures the noise in full.
    """
    runs = _read_runs(y)
    values = runs[np.isfinite(runs)]
    if not values.size or span == 0:
        return Scale(0.0, 1.0)
    unit = float(np.abs(values).max()) or 1.0
    magnitude = unit * math.sqrt(np.mean(np.square(values / unit)))
    with np.errstate(invalid="ignore", over="ignore"):
        second_diffs = np.abs(runs[:, :-2] - 2 * runs[:, 1:-1] + runs[:, 2:])
    # Differences of zero come from padding or from clipped values.
    second_diffs = second_diffs[(second_diffs > 0) & (second_diffs < np.inf)]
    noise = 0.0
    if second_diffs.size:
        # If most differences are zero, the rest are edges, which are no measure of noise.
        rough_fraction = min(1.0, 4 * second_diffs.size / values.size)
        noise = _median(second_diffs) * MEDIAN_TO_SIGMA * rough_fraction
    spread = min(unit * float(np.std(values / unit)), span) or span
    if noise <= _MIN_NOISE_FRACTION * spread:
        # The image counts as free of noise, unless the spread comes from a sentinel for no data.
        inner = values[(values > values.min()) & (values < values.max())]
        if not (inner.size and noise > _MIN_NOISE_FRACTION * np.ptp(inner) > 0):
            return Scale(magnitude, 0.01 * spread)
    with np.errstate(invalid="ignore", over="ignore"):
        first_diffs = np.abs(np.diff(runs))
    first_diffs = first_diffs[(first_diffs > 0) & (first_diffs < np.inf)]
    ratio = math.sqrt(3) * _median(first_diffs) / _median(second_diffs)
    texture = min(max(ratio, 1), _MAX_TEXTURE ** (1 / _TEXTURE_POWER)) ** _TEXTURE_POWER
    return Scale(magnitude, noise, texture)


def _median(values: np.ndarray) -> float:
    return float(np.partition(values, values.size // 2)[values.size // 2]) if values.size else 0.0


def refuse_sentinels(y: Array, lo: float, hi: float) -> None:
    """Raise ValueError if `lo` or `hi`, the extremes of `y`, dwarfs all its other values."""
    if max(-lo, hi) < _SENTINEL_RATIO:
        return
    runs = _read_runs(y)
    inner = runs[(runs > lo) & (runs < hi)]
    if inner.size and max(-lo, hi) > _SENTINEL_RATIO * np.abs(inner).max() > 0:
        raise ValueError(
            f"The image holds {max(lo, hi, key=abs):g} beside values of about "
            f"{np.abs(inner).max():.3g}. If that marks missing data, set those pixels to NaN."
        )


def _read_runs(y: Array) -> np.ndarray:
    """Return short runs of pixels along rows, spread over the whole image, one run to a row."""
    depth, height, width = y.shape
    if y.size <= _PIXELS_READ:
        return on_host(y).astype(np.float64).reshape(-1, width if width > 2 else y.size)
    if width < 3:
        return _read_runs(y.transpose(np.argsort(y.shape).tolist()))
    length = min(_RUN_LENGTH, width)
    n = np.arange(_PIXELS_READ // length)
    row = n * (depth * height) // len(n)
    # Multiples of the golden ratio spread the runs' first columns evenly.
    first = (n * 0.6180339887 % 1 * (width - length + 1)).astype(np.int64)
    if y.flags.c_contiguous:  # one index is far quicker than three
        flat_index = (row * width + first)[:, None] + np.arange(length)
        return on_host(y.reshape(-1)[flat_index]).astype(np.float64)
    index = (row // height)[:, None], (row % height)[:, None], first[:, None] + np.arange(length)
    return on_host(y[index]).astype(np.float64)
