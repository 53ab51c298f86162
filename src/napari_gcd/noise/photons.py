"""Images that count few photons, whose noise is known without a search for flat patches."""

import math

import numpy as np

from napari_gcd.noise.model import Noise
from napari_gcd.noise.tolerances import LEVEL

_FEW = 0.25  # of the pixels hold no photon, as in an even image of up to 1.4 photons each


def are_counted(y: np.ndarray, live: np.ndarray, step: float) -> bool:
    """Say whether `y` is its least value plus `step` times counts that vary as Poisson's do."""
    counts = (y - y[live].min()) / step
    if np.mean(counts[live] < 0.5) < _FEW:
        return False
    for axis in np.flatnonzero(np.array(y.shape) > 1):
        along, known = np.moveaxis(counts, axis, 0), np.moveaxis(live, axis, 0)
        factors = [_fano_factor(along, known, lag) for lag in (1, 2)]
        # Resampling also lowers the first, but less so the second.
        if not (1 / LEVEL < factors[0] < LEVEL and factors[1] < LEVEL**2):
            return False
    return True


def noise_of(y: np.ndarray, live: np.ndarray, photon: float) -> Noise:
    """Return Poisson's noise, for an image that is its least value plus `photon` times counts."""
    least, mean, top = float(y[live].min()), float(y[live].mean()), float(y.max())
    sigmas = np.where(live, np.float32(math.sqrt(photon * (mean - least))), 0)
    table = np.array([least, top]), np.array([0, photon * (top - least)])
    return Noise(*table, sigmas, np.empty(0), np.ones(y.ndim, int), photon=photon)


def _fano_factor(counts: np.ndarray, live: np.ndarray, lag: int) -> float:
    """Return the variance over the mean, from pixels `lag` apart along the first axis.

    If two counts have the same mean, (a - b)^2 / (a + b) has the mean 1, whatever that is.
    """
    a, b = counts[lag:], counts[:-lag]
    both = live[lag:] & live[:-lag] & (a + b > 0.5)
    return float(np.mean((a - b)[both] ** 2 / (a + b)[both])) if both.any() else 1.0
