"""Computing how much noise passes a linear filter, given the noise's recorded spectrum."""

import functools
from typing import NamedTuple

import numpy as np

from napari_gcd.model.noise_model import Stripes
from napari_gcd.model.wiener import MAX_PATCH_SIDE

_FREQUENCIES = (np.arange(2 * MAX_PATCH_SIDE) + 0.5) / (2 * MAX_PATCH_SIDE)
"""A grid of frequencies, as fractions of Nyquist's. It is finer than any Wiener patch resolves."""


class Correlation(NamedTuple):
    """How noise with a variance of 1 is spread over the frequencies, and its stripes besides."""

    spectrum: np.ndarray
    stripes: tuple[Stripes, ...] = ()

    @property
    def white(self) -> bool:
        return self.spectrum.size == 1 and not self.stripes

    def filtered_power(self, filters: list[np.ndarray]) -> np.ndarray:
        """Return the noise's variance after each separable filter that `filters` can form.

        `filters` has a matrix for each axis, whose rows are the real or complex taps of 1D filters.
        The result has an entry for each way to choose one row for each axis.
        """
        matrices, means = [], []
        for count, taps in zip(self.spectrum.shape, filters, strict=True):
            waves = np.exp(1j * np.pi * np.outer(np.arange(taps.shape[1]), _FREQUENCIES))
            response = (np.abs(taps @ waves) ** 2 + np.abs(taps @ waves.conj()) ** 2) / 2
            to_grid = interpolation_matrix(count, _FREQUENCIES) / len(_FREQUENCIES)
            matrices.append(response @ to_grid)
            means.append(to_grid.sum(axis=0, keepdims=True))
        mean_power = multiply_along_axes(means, self.spectrum)
        power = multiply_along_axes(matrices, self.spectrum) / mean_power
        for along, variance in self.stripes:
            gains = [
                np.abs(taps.sum(axis=1)) ** 2 if axis in along else (np.abs(taps) ** 2).sum(axis=1)
                for axis, taps in enumerate(filters)
            ]
            power += variance * functools.reduce(np.multiply.outer, gains)
        return power


def interpolation_matrix(count: int, frequencies: np.ndarray) -> np.ndarray:
    """Return the matrix that takes `count` entries of a recorded spectrum to `frequencies`."""
    return np.array([np.interp(frequencies, np.arange(count) / count, e) for e in np.eye(count)]).T


def multiply_along_axes(matrices: list[np.ndarray], array: np.ndarray) -> np.ndarray:
    """Multiply `array` by one of the `matrices` along each of its axes."""
    for matrix in matrices:
        array = np.tensordot(array, matrix, (0, 1))
    return array
