"""Images that count photons on a dark background, whose noise is known with no flat patches.

Two tests recognise Poisson counts, whatever their mean. The Fano factor serves down to a tenth of a
photon in a pixel. Pearson's test serves where the subject is too sharp for the Fano factor.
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

_MIN_ZERO_FRACTION = 0.25
"""The least fraction of pixels with no photon. An even image of 1.4 photons a pixel has this
many."""
_HISTOGRAM_BINS = 6
"""How many of the lowest counts are tested. Interpolation by halves and quarters shows in these."""


def are_counts(y: np.ndarray, valid: np.ndarray, step: float) -> bool:
    """Say whether `y` is its least value plus `step` times counts that vary as Poisson's do."""
    counts = np.where(valid, np.rint((y - y[valid].min()) / step), np.nan)
    if not _MIN_ZERO_FRACTION <= np.mean(counts[valid] == 0) < 1:
        return False
    axes = np.flatnonzero(np.array(y.shape) > 1)
    fano_lag1, fano_lag2 = np.transpose(
        [[_fano_factor(np.moveaxis(counts, axis, 0), lag) for lag in (1, 2)] for axis in axes]
    )
    if fano_lag1.min() < 1 / SAME_RATIO:
        return False
    # Resampling lowers the Fano factor of adjacent pixels, but less so that of pixels two apart.
    if fano_lag1.max() < SAME_RATIO and fano_lag2.max() < SAME_RATIO**2:
        return True
    if len(axes) < 2 or not _is_poisson_mixture(counts[counts < _HISTOGRAM_BINS].astype(int)):
        return False
    return _passes_pearson_test(np.moveaxis(counts, axes[-2:], (0, 1)))


def poisson_noise(y: np.ndarray, valid: np.ndarray, photon: float) -> Noise:
    """Return the Poisson noise of an image that is its least value plus `photon` times counts."""
    minimum, mean, maximum = float(y[valid].min()), float(y[valid].mean()), float(y.max())
    sigmas = np.where(valid, np.float32(math.sqrt(photon * (mean - minimum))), 0)
    table = np.array([minimum, maximum]), np.array([0, photon * (maximum - minimum)])
    return Noise(*table, sigmas, np.empty(0), np.ones(y.ndim, int), photon=photon)


def _fano_factor(counts: np.ndarray, lag: int) -> float:
    """Return the variance over the mean, from pixels `lag` apart along the first axis.

    For two Poisson counts a and b of any one mean, (a - b)^2 / (a + b) has the expected value 1.
    """
    a, b = counts[lag:], counts[:-lag]
    nonzero = a + b > 0
    return float(np.mean((a - b)[nonzero] ** 2 / (a + b)[nonzero])) if nonzero.any() else 1.0


def _is_poisson_mixture(counts: np.ndarray) -> bool:
    """Say whether the histogram h of `counts` fits a mixture of Poisson distributions.

    In such a mixture, (k + 1) h[k + 1] / h[k] never falls as k grows (Robbins, 1956). Interpolated
    counts fail this test.
    """
    histogram = np.bincount(counts, minlength=_HISTOGRAM_BINS) + 1.0
    rises = np.diff(np.log(np.arange(1, _HISTOGRAM_BINS) * histogram[1:] / histogram[:-1]))
    standard_errors = np.sqrt(np.convolve(1 / histogram, [1, 4, 1], "valid"))
    return bool((rises > -Z_UNLIKELY * standard_errors).all())


def _passes_pearson_test(counts: np.ndarray) -> bool:
    """Say whether the 2 x 2 squares on the first two axes pass Pearson's test of independence.

    Each square is a contingency table. The statistic has the mean 1 for counts whose means are a
    product of one profile for each axis, as those of a spot are, however steep. The dim and the
    bright squares must both pass.
    """
    a, b, c, d = counts[:-1, :-1], counts[:-1, 1:], counts[1:, :-1], counts[1:, 1:]
    usable = np.minimum(np.minimum(a + b, c + d), np.minimum(a + c, b + d)) > 0
    a, b, c, d = (corner[usable].astype(np.float64) for corner in (a, b, c, d))
    if len(total := a + b + c + d) < MIN_SAMPLES:
        return False
    statistic = (total - 1) * (a * d - b * c) ** 2 / ((a + b) * (c + d) * (a + c) * (b + d))
    for half in np.array_split(statistic[np.argsort(total)].clip(0, Z_UNLIKELY**2), 2):
        margin = Z_SIGNIFICANT * math.sqrt(2 / len(half))
        if not 1 / (SAME_RATIO + margin) < half.mean() < SIMILAR_RATIO + margin:
            return False
    return True
