"""Finding the impulses that a robust fit removes, so that the noise beneath can be measured."""

from typing import NamedTuple

import numpy as np
import scipy

from napari_gcd.noise.tolerances import MIN_BITS

MIN_IMPULSE = 8.0
"""An impulse's least height, in usual distances from the median: five sigmas of white noise."""


class Impulses(NamedTuple):
    cleaned: np.ndarray
    """The image with a median in place of each impulse."""
    fraction: float
    height: float
    """A typical one's, or 0 if there are none."""


def impulses(y: np.ndarray) -> Impulses:
    known = np.isfinite(y)
    if not known.any():
        return Impulses(y, 0.0, 0.0)
    filled = np.where(known, y, np.median(y[known])).astype(np.float32)
    median = scipy.ndimage.median_filter(filled, [1] * (y.ndim - 2) + [3] * min(y.ndim, 2))
    departure = np.abs(filled - median)
    grey_level = float(np.ptp(median)) / 2**MIN_BITS  # serves in an image with no noise
    usual = max(float(np.median(departure[known])), grey_level)
    wild = known & (departure > MIN_IMPULSE * usual)
    height = float(np.median(departure[wild])) if wild.any() else 0.0
    return Impulses(np.where(wild, median, y), float(wild.sum() / known.sum()), height)
