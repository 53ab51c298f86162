"""Small patches of a sample in the cosine basis, where the coefficients of noise are nearly
independent.

Patches are ranked for flatness by one half of their low frequencies and the other half is measured,
so that choosing the flattest does not bias what is found.
"""

import functools
import math

import numpy as np
import scipy
from numpy.lib.stride_tricks import sliding_window_view

_VALUES = 2**19  # in all patches together; more no longer steady the estimate
_LEAST_PATCHES, _LEAST_PIXELS = 32, 8  # fewer, or smaller ones, tell nothing
_RANGES, _PATCHES_PER_RANGE = 10, 400
_LEAST_FLAT = 24  # patches that it takes to average
_RANKED = 0.6  # the frequencies below this share of the highest are those that detail reaches


class Patches:
    """Sorted into ranges of brightness. An axis that is `stretch` times oversampled has
    patches as many times longer, and its frequencies count as many times higher."""

    def __init__(self, means: np.ndarray, energies: np.ndarray, stretch: np.ndarray) -> None:
        self.shape = shape = energies.shape[1:]
        self.axes = [np.arange(n) * times / n for n, times in zip(shape, stretch, strict=True)]
        self.frequencies = np.reshape(np.meshgrid(*self.axes, indexing="ij"), (len(shape), -1))
        self.radius = np.linalg.norm(self.frequencies, axis=0)
        self._means, self._energies = means, energies.reshape(len(means), -1)
        self._odd = np.indices(shape).sum(axis=0).ravel() % 2 == 1
        low, ranges = (self.radius > 0) & (self.radius < _RANKED), _by_brightness(means)
        self._ranked = []
        for half in (self._odd, ~self._odd):
            roughness = self._energies @ (low & half).astype(np.float32)
            self._ranked.append([members[np.argsort(roughness[members])] for members in ranges])

    @classmethod
    def of(
        cls, y: np.ndarray, live: np.ndarray, sides: np.ndarray, stretch: np.ndarray
    ) -> "Patches | None":
        """Those whose pixels are all `live`, or None if there are too few."""
        layers = np.r_[True, ~live.reshape(len(y), -1).any(axis=1), True]
        thickness = np.diff(np.flatnonzero(layers)).max() - 1
        sides = np.clip(sides * stretch, 1, (max(1, thickness), *y.shape[1:]))
        whole = live
        for axis, side in enumerate(sides):
            shifted = np.moveaxis(sliding_window_view(whole, side, axis), -1, 0)
            whole = functools.reduce(np.logical_and, shifted)
        corners, size = np.flatnonzero(whole), math.prod(sides)
        if len(corners) < _LEAST_PATCHES or size < _LEAST_PIXELS:
            return None
        if len(corners) > (count := _VALUES // min(size, 256)):
            corners = np.sort(np.random.default_rng(0).choice(corners, count, replace=False))
        values = sliding_window_view(y, tuple(sides))[np.unravel_index(corners, whole.shape)]
        axes = tuple(range(1, values.ndim))
        energies = scipy.fft.dctn(values, axes=axes, norm="ortho") ** 2
        return cls(values.mean(axis=axes), energies, stretch)

    def power(self, lo: float, hi: float) -> tuple[np.ndarray, np.ndarray]:
        """For each range, the mean energy of each coefficient, and the mean brightness, in the
        patches from the share `lo` to the share `hi` in the order of flatness."""
        count = len(self._ranked[0])
        power, brightness = np.empty((count, self.radius.size)), np.zeros(count)
        for half, ranges in zip((self._odd, ~self._odd), self._ranked, strict=True):
            for n, members in enumerate(ranges):
                first = int(lo * len(members))
                chosen = members[first : max(first + _LEAST_FLAT, int(hi * len(members)))]
                power[n, ~half] = self._energies[chosen].mean(axis=0)[~half]
                brightness[n] += self._means[chosen].mean() / 2
        return power, brightness

    def band(self, lo: float, hi: float) -> np.ndarray:
        """The mask of the frequencies from `lo` to `hi`, or else of those nearest to them."""
        distance = np.abs(self.radius - np.clip(self.radius, lo, hi)) + np.where(
            self.radius, 0, np.inf
        )
        return distance == distance.min()


def _by_brightness(means: np.ndarray) -> list[np.ndarray]:
    """The patches in ranges, from dark to bright. Bright ones get more, as shot noise is there."""
    order, count = (
        np.argsort(means, kind="stable"),
        min(_RANGES, 1 + len(means) // _PATCHES_PER_RANGE),
    )
    above = means[order] - means[order[0]]
    shares = np.cumsum(1 + np.minimum(above / (above.mean() or 1), 6))
    return np.split(order, np.searchsorted(shares, shares[-1] * np.arange(1, count) / count))
