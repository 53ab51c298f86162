"""The noise model of a `Refinement`, in the forms that the kernels take."""

import numpy as np

from napari_gcd.model.refinement import Refinement
from napari_gcd.model.wiener import LONGEST_SIDE, Variance

_FREQUENCIES = (np.arange(2 * LONGEST_SIDE) + 0.5) / (2 * LONGEST_SIDE)
"""As shares of the highest. They are finer than any block resolves."""


def variance_of(chosen: Refinement, strength: float) -> Variance:
    """The variance times `strength`, about the middle of the range, so that float32 serves."""
    deviation, offset = np.array(chosen.deviation), float(np.median(chosen.brightness))
    unit = float(deviation.max())
    knots, values = (
        (np.array(chosen.brightness) - offset) / unit,
        strength * (deviation / unit) ** 2,
    )
    slopes = np.diff(np.diff(values) / np.diff(knots), prepend=0)
    ramps = np.stack([knots[:-1], slopes], axis=1).astype(np.float32).ravel()
    return Variance(offset, unit, float(values[0]), ramps)


def interpolation(count: int, frequencies: np.ndarray) -> np.ndarray:
    """The matrix that takes `count` entries of a recorded spectrum to `frequencies`."""
    return np.array([np.interp(frequencies, np.arange(count) / count, e) for e in np.eye(count)]).T


def along_axes(matrices: list[np.ndarray], array: np.ndarray) -> np.ndarray:
    for matrix in matrices:
        array = np.tensordot(array, matrix, (0, 1))
    return array


def filtered_power(spectrum: np.ndarray, filters: list[np.ndarray]) -> np.ndarray:
    """The variance of noise of variance 1 after each product of one of the `filters` of each axis.

    An entry of `filters` has a row of taps, real or complex, for each filter.
    """
    matrices, means = [], []
    for count, taps in zip(spectrum.shape, filters, strict=True):
        waves = np.exp(1j * np.pi * np.outer(np.arange(taps.shape[1]), _FREQUENCIES))
        response = (np.abs(taps @ waves) ** 2 + np.abs(taps @ waves.conj()) ** 2) / 2
        fine = interpolation(count, _FREQUENCIES) / len(_FREQUENCIES)
        matrices.append(response @ fine)
        means.append(fine.sum(axis=0, keepdims=True))
    return along_axes(matrices, spectrum) / along_axes(means, spectrum)
