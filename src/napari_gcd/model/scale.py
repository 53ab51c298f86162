"""A quick look at an image: how large its values are, and how large its noise."""

import math
from typing import NamedTuple

import numpy as np

from napari_gcd.model.checks import Array, on_host

_SAMPLES = 4096
_RUN = 32
_FAINTEST = 1e-5  # of the spread: less noise than this is rounding
_SENTINEL_RATIO = 1e11  # times the other values: float64 can then no longer resolve their noise
MEDIAN_ABS_NORMAL = 0.6745  # of a standard normal variable
MEDIAN_TO_SIGMA = 1 / (MEDIAN_ABS_NORMAL * math.sqrt(6))  # for second differences of white noise
_TEXTURE_POWER, _MOST_TEXTURE = 6, 8
"""Unlike white noise, detail is larger in first differences than in second. This power of their
ratio suits photographs of grass, gravel and brick: `benchmarks/constants.py` fits it."""


class Scale(NamedTuple):
    magnitude: float
    """The root mean square of the values."""
    noise: float
    """Positive. For white noise, its standard deviation; for correlated noise, less."""
    texture: float = 1.0
    """By how much fine detail may have inflated `noise`. For white noise it is 1."""


def estimate_scale(y: Array, span: float) -> Scale:
    """The scale of the 3D image `y`, whose values cover `span`, from short runs of its pixels.

    This only sets tolerances, where too low an estimate is safe. `napari_gcd.tuning` looks closer.
    """
    runs = _runs(y)
    values = runs[np.isfinite(runs)]
    if not values.size or span == 0:
        return Scale(0.0, 1.0)
    unit = float(np.abs(values).max()) or 1.0
    magnitude = unit * math.sqrt(np.mean(np.square(values / unit)))
    with np.errstate(invalid="ignore", over="ignore"):
        rough = np.abs(runs[:, :-2] - 2 * runs[:, 1:-1] + runs[:, 2:])
    rough = rough[(rough > 0) & (rough < np.inf)]  # zeros are padding, or clipped
    noise = 0.0
    if rough.size:
        # If little but edges is left, they are no measure of noise.
        share = min(1.0, 4 * rough.size / values.size)
        noise = _median(rough) * MEDIAN_TO_SIGMA * share
    spread = min(unit * float(np.std(values / unit)), span) or span
    if (
        noise <= _FAINTEST * spread
    ):  # unless that spread is a mark's for no data, and not the image's
        inner = values[(values > values.min()) & (values < values.max())]
        if not (inner.size and noise > _FAINTEST * np.ptp(inner) > 0):
            return Scale(magnitude, 0.01 * spread)
    with np.errstate(invalid="ignore", over="ignore"):
        steps = np.abs(np.diff(runs))
    ratio = math.sqrt(3) * _median(steps[(steps > 0) & (steps < np.inf)]) / _median(rough)
    return Scale(
        magnitude,
        noise,
        min(max(ratio, 1), _MOST_TEXTURE ** (1 / _TEXTURE_POWER)) ** _TEXTURE_POWER,
    )


def _median(values: np.ndarray) -> float:
    return float(np.partition(values, values.size // 2)[values.size // 2]) if values.size else 0.0


def refuse_sentinels(y: Array, lo: float, hi: float) -> None:
    """Refuse an image whose least or largest value is so far out that it drowns all the others."""
    if max(-lo, hi) < _SENTINEL_RATIO:
        return
    runs = _runs(y)
    inner = runs[(runs > lo) & (runs < hi)]
    if inner.size and max(-lo, hi) > _SENTINEL_RATIO * np.abs(inner).max() > 0:
        raise ValueError(
            f"The image holds {max(lo, hi, key=abs):g} beside values of about "
            f"{np.abs(inner).max():.3g}. If that marks missing data, set those pixels to NaN."
        )


def _runs(y: Array) -> np.ndarray:
    """Runs of pixels along rows, spread over the whole image."""
    depth, height, width = y.shape
    if y.size <= _SAMPLES:
        return on_host(y).astype(np.float64).reshape(-1, width if width > 2 else y.size)
    if width < 3:
        return _runs(y.transpose(np.argsort(y.shape).tolist()))
    length = min(_RUN, width)
    n = np.arange(_SAMPLES // length)
    row = n * (depth * height) // len(n)
    first = (n * 0.6180339887 % 1 * (width - length + 1)).astype(np.int64)
    if y.flags.c_contiguous:  # one index is far quicker than three
        return on_host(y.reshape(-1)[(row * width + first)[:, None] + np.arange(length)]).astype(
            np.float64
        )
    index = (row // height)[:, None], (row % height)[:, None], first[:, None] + np.arange(length)
    return on_host(y[index]).astype(np.float64)
