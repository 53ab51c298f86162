"""Finding impulses, so that the noise beneath them can be measured."""

from typing import NamedTuple

import numpy as np
import scipy


class Impulses(NamedTuple):
    cleaned: np.ndarray
    """The image with a median in place of each impulse."""
    share: float
    height: float
    """A typical one's, or 0 if there are none."""


def impulses(y: np.ndarray) -> Impulses:
    known = np.isfinite(y)
    if not known.any():
        return Impulses(y, 0.0, 0.0)
    filled = np.where(known, y, np.median(y[known])).astype(np.float32)
    median = scipy.ndimage.median_filter(filled, [1] * (y.ndim - 2) + [3] * min(y.ndim, 2))
    departure = np.abs(filled - median)
    usual = max(float(np.median(departure[known])), 0.005 * float(np.ptp(median)))
    wild = known & (departure > 8 * usual)
    height = float(np.median(departure[wild])) if wild.any() else 0.0
    return Impulses(np.where(wild, median, y), float(wild.sum() / known.sum()), height)
