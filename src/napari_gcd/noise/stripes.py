"""Stripes: an offset for each row or each column, as a camera's amplifiers add.

Such an offset is the same in both halves of its line, and independent of the next line's. So the
two halves have white noise in common. A subject's edges are shared by few lines, and its gratings
by few frequencies, so medians over the lines and over the frequencies leave those out.
"""

import math

import numpy as np
import scipy

from napari_gcd.model.scale import MEDIAN_ABS_NORMAL
from napari_gcd.noise.patches import LOW, LOWEST
from napari_gcd.noise.tolerances import MIN_SAMPLES, Z_CERTAIN


def estimate(y: np.ndarray) -> dict[tuple[int, ...], float]:
    """Return the variance of each kind of stripe in `y`, by the axes along which it is constant."""
    gaps = np.flatnonzero(np.isnan(y).reshape(len(y), -1).all(axis=1))
    crops = [crop[1:] if n else crop for n, crop in enumerate(np.split(y, gaps))]
    # A short line cannot tell a stripe from noise that is smeared along it.
    crops = [crop for crop in crops if crop.ndim > 1 and min(crop.shape[-2:]) >= MIN_SAMPLES]
    variances: dict[tuple[int, ...], float] = {}
    for along in (-1, -2) if crops else ():
        halves = [_half_line_offsets(np.moveaxis(crop, along, -1)) for crop in crops if len(crop)]
        if variance := _shared_variance(halves):
            axes: tuple[int, ...] = (y.ndim + along,)
            if y.ndim == 3:  # a fixed pattern is shared with the next slice too
                fixed_variance = _shared_variance([(a[1:], b[:-1]) for a, b in halves])
                axes = (0, *axes) if fixed_variance > variance / 2 else axes
            variances[axes] = variance
    return variances


def _half_line_offsets(crop: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the typical second difference across the lines, in each half of each line."""
    differences = np.diff(crop, 2, -2)[..., crop.shape[-1] % 2 :]
    differences = np.sort(np.stack(np.split(differences, 2, -1)))
    valid_count = np.count_nonzero(np.isfinite(differences), axis=-1, keepdims=True)
    # The mean of the middle half of the values is robust enough here. Unlike a median, it is not
    # rounded to a grey level.
    rank = np.arange(differences.shape[-1])
    middle = (rank >= valid_count // 4) & (rank < valid_count - valid_count // 4)
    means = np.where(middle, differences, 0).sum(axis=-1) / np.maximum(middle.sum(axis=-1), 1)
    first, second = means.reshape(2, -1, means.shape[-1])
    return first, second


def _shared_variance(halves: list[tuple[np.ndarray, np.ndarray]]) -> float:
    """Return the variance of the white noise that the `halves` share, or 0 if none shows."""
    # The power of the halves' sum and of their difference: over all lines, and in each of two
    # bands.
    powers = []
    for sign in (1, -1):
        lines = [a + sign * b for a, b in halves if a.size]
        if not lines:
            return 0.0
        spectra = [
            np.concatenate([_band_energies(a, *band) for a in lines])
            for band in ((LOWEST, LOW), (LOW, 1))
        ]
        squares = np.concatenate([np.square(a).ravel() for a in lines]) / 6
        powers.append([np.median(a) / MEDIAN_ABS_NORMAL**2 for a in (squares, *spectra)])
    sums, differences = np.array(powers)
    # The logarithm of a median of n tapered squares has a variance of about 11 / n.
    if sums[-1] <= differences[-1] * math.exp(Z_CERTAIN * math.sqrt(22 / spectra[-1].size)):
        return 0.0
    return max(float((sums - differences).min()) / 4, 0.0)


def _band_energies(lines: np.ndarray, lo: float, hi: float) -> np.ndarray:
    """Return the energies in a band, of the offsets whose second differences are `lines`."""
    count = lines.shape[-1]
    window, frequencies = np.hanning(count + 2)[1:-1], np.arange(count) / count
    coefficients = scipy.fft.dct(lines * window / np.sqrt(np.mean(window**2)), norm="ortho")
    band = (frequencies >= lo) & (frequencies < hi)
    difference_gain = 4 * np.sin(np.pi / 2 * frequencies[band]) ** 2
    return np.square(coefficients[:, band] / difference_gain).ravel()
