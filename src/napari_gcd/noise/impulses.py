"""Finding the impulses that a robust fit removes, so that the noise beneath can be measured."""

from typing import NamedTuple

import numpy as np
import scipy

from napari_gcd.noise.tolerances import MIN_BITS

MIN_IMPULSE_HEIGHT = 8.0
"""The least height of an impulse, in median distances of a pixel from its local median. For white
noise that is five sigmas."""


class Impulses(NamedTuple):
    cleaned: np.ndarray
    """The image with a median in place of each impulse."""
    fraction: float
    height: float
    """The median height of the impulses, or 0 if there are none."""


def find_impulses(y: np.ndarray) -> Impulses:
    """Find the pixels that are far from their local median, and replace them by that median."""
    valid = np.isfinite(y)
    if not valid.any():
        return Impulses(y, 0.0, 0.0)
    filled = np.where(valid, y, np.median(y[valid])).astype(np.float32)
    median = scipy.ndimage.median_filter(filled, [1] * (y.ndim - 2) + [3] * min(y.ndim, 2))
    distance = np.abs(filled - median)
    grey_level = float(np.ptp(median)) / 2**MIN_BITS  # the scale in an image that has no noise
    typical_distance = max(float(np.median(distance[valid])), grey_level)
    is_impulse = valid & (distance > MIN_IMPULSE_HEIGHT * typical_distance)
    height = float(np.median(distance[is_impulse])) if is_impulse.any() else 0.0
    return Impulses(np.where(is_impulse, median, y), float(is_impulse.sum() / valid.sum()), height)
