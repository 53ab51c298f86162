"""Images that count photons on a dark ground, whose noise is known with no search for flat patches.

Two tests know counts, whatever their mean. The first serves down to a tenth of a photon, and the
second where the subject is too sharp for the first.
"""

import math

import numpy as np

from napari_gcd.noise.model import Noise
from napari_gcd.noise.tolerances import (
    MIN_SAMPLES,
    SAME_RATIO,
    SIMILAR_RATIO,
    Z_SIGNIFICANT,
    Z_UNLIKELY,
)

_FEW = 0.25  # of the pixels hold no photon, as in an even image of up to 1.4 photons each
_FEWEST = 6  # counts from 0 up, among which interpolation by halves and quarters shows


def are_counted(y: np.ndarray, live: np.ndarray, step: float) -> bool:
    """Say whether `y` is its least value plus `step` times counts that vary as Poisson's do."""
    counts = np.where(live, np.rint((y - y[live].min()) / step), np.nan)
    if not _FEW <= np.mean(counts[live] == 0) < 1:
        return False
    axes = np.flatnonzero(np.array(y.shape) > 1)
    near, far = np.transpose(
        [[_fano_factor(np.moveaxis(counts, axis, 0), lag) for lag in (1, 2)] for axis in axes]
    )
    if near.min() < 1 / SAME_RATIO:
        return False
    # Resampling lowers the first, but less so the second.
    if near.max() < SAME_RATIO and far.max() < SAME_RATIO**2:
        return True
    if len(axes) < 2 or not _is_mixture(counts[counts < _FEWEST].astype(int)):
        return False
    return _squares_are_counted(np.moveaxis(counts, axes[-2:], (0, 1)))


def noise_of(y: np.ndarray, live: np.ndarray, photon: float) -> Noise:
    """Return Poisson's noise, for an image that is its least value plus `photon` times counts."""
    least, mean, top = float(y[live].min()), float(y[live].mean()), float(y.max())
    sigmas = np.where(live, np.float32(math.sqrt(photon * (mean - least))), 0)
    table = np.array([least, top]), np.array([0, photon * (top - least)])
    return Noise(*table, sigmas, np.empty(0), np.ones(y.ndim, int), photon=photon)


def _fano_factor(counts: np.ndarray, lag: int) -> float:
    """Return the variance over the mean, from pixels `lag` apart along the first axis.

    If two counts have the same mean, (a - b)^2 / (a + b) has the mean 1, whatever that is.
    """
    a, b = counts[lag:], counts[:-lag]
    both = a + b > 0
    return float(np.mean((a - b)[both] ** 2 / (a + b)[both])) if both.any() else 1.0


def _is_mixture(counts: np.ndarray) -> bool:
    """Say whether the histogram h is one of Poisson's counts, of any means. Interpolated are not.

    For those, (k + 1) h[k + 1] / h[k] never falls as k grows (Robbins, 1956).
    """
    histogram = np.bincount(counts, minlength=_FEWEST) + 1.0
    rises = np.diff(np.log(np.arange(1, _FEWEST) * histogram[1:] / histogram[:-1]))
    return bool(
        (rises > -Z_UNLIKELY * np.sqrt(np.convolve(1 / histogram, [1, 4, 1], "valid"))).all()
    )


def _squares_are_counted(counts: np.ndarray) -> bool:
    """Say whether squares of four pixels on the first two axes pass Pearson's test as tables.

    Its statistic has the mean 1 for counts whose means are a product of one profile for each axis,
    as those of a spot are, however steep. The dim and the bright squares must both pass.
    """
    a, b, c, d = counts[:-1, :-1], counts[:-1, 1:], counts[1:, :-1], counts[1:, 1:]
    usable = np.minimum(np.minimum(a + b, c + d), np.minimum(a + c, b + d)) > 0
    a, b, c, d = (each[usable].astype(np.float64) for each in (a, b, c, d))
    if len(total := a + b + c + d) < MIN_SAMPLES:
        return False
    statistic = (total - 1) * (a * d - b * c) ** 2 / ((a + b) * (c + d) * (a + c) * (b + d))
    for half in np.array_split(statistic[np.argsort(total)].clip(0, Z_UNLIKELY**2), 2):
        chance = Z_SIGNIFICANT * math.sqrt(2 / len(half))
        if not 1 / (SAME_RATIO + chance) < half.mean() < SIMILAR_RATIO + chance:
            return False
    return True
