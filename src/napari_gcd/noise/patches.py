"""Small patches of a sample in the cosine basis, sorted by brightness and by flatness.

The cosine coefficients of noise are nearly independent. So patches are ranked for flatness by one
half of their coefficients while the other half is measured, and choosing the flattest patches does
not bias the measurement.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
import scipy
from numpy.lib.stride_tricks import sliding_window_view

from napari_gcd.noise.tolerances import MIN_SAMPLES, TINY

_VALUES = 2**19  # in all patches together: enough to measure a variance to 1%
_MOST_RANGES = 10  # of brightness: enough to follow a camera's tone curve
LOWEST, LOW, HIGH = 0.26, 0.6, 0.75
"""Fractions of Nyquist's frequency. A smooth subject reaches the first even in flat patches, most
detail lies below the second, and little passes the third."""


class Power(NamedTuple):
    """Means over some patches of each range of brightness."""

    energy: np.ndarray
    """Of each coefficient, by range."""
    brightness: np.ndarray
    weight: np.ndarray
    """How many independent patches the overlapping ones are worth."""


def corners_of(live: np.ndarray, sides: tuple[int, ...]) -> np.ndarray:
    """Return the mask of the corners at which a patch holds only `live` pixels."""
    for axis, side in enumerate(sides):
        shifted = np.moveaxis(sliding_window_view(live, side, axis), -1, 0)
        live = functools.reduce(np.logical_and, shifted)
    return live


def cut(y: np.ndarray, live: np.ndarray, sides: np.ndarray) -> np.ndarray | None:
    """Return a repeatable choice of the patches that hold only `live` pixels, or None if too few.

    Sides are shortened to fit between the layers that hold no live pixel.
    """
    empty = np.r_[True, ~live.reshape(len(y), -1).any(axis=1), True]
    thickness = np.diff(np.flatnonzero(empty)).max() - 1
    fitted = tuple(np.clip(sides, 1, (max(1, thickness), *y.shape[1:])))
    whole = corners_of(live, fitted)
    corners = np.flatnonzero(whole)
    if len(corners) < MIN_SAMPLES:
        return None
    if len(corners) > (
        count := max(_VALUES // max(math.prod(fitted), MIN_SAMPLES), 4 * MIN_SAMPLES)
    ):
        corners = np.sort(np.random.default_rng(0).choice(corners, count, replace=False))
    return sliding_window_view(y, fitted)[np.unravel_index(corners, whole.shape)]


class Patches:
    """An axis that is oversampled `stretch` times has patches as many times longer, and its
    frequencies count as many times higher. Frequencies are fractions of Nyquist's."""

    def __init__(self, values: np.ndarray, live_pixels: int, stretch: np.ndarray) -> None:
        self.shape = shape = values.shape[1:]
        self.stretch = stretch
        self.indices = np.indices(shape).reshape(len(shape), -1)
        self.frequencies = self.indices * (stretch / shape)[:, None]
        self.radius = np.linalg.norm(self.frequencies, axis=0)
        self.oblique = (self.indices > 0).sum(axis=0) >= min(2, sum(side > 1 for side in shape))
        """The mask of the coefficients off the axes, which slopes and stripes do not reach."""
        self._values, self._coverage = values, values.size / live_pixels
        coefficients = scipy.fft.dctn(values, axes=range(1, values.ndim), norm="ortho")
        coefficients = coefficients.reshape(len(values), -1)
        self.means = coefficients[:, 0] / math.sqrt(self.radius.size)
        self.energies = np.square(coefficients, out=coefficients)
        self._odd = self.indices.sum(axis=0) % 2 == 1
        low = (self.radius > 0) & (self.radius < LOW)
        self._ranges = by_brightness(self.means, MIN_SAMPLES * (1 + self._coverage))
        self._rankings = []
        for half in (self._odd, ~self._odd):
            roughness = np.einsum("pk,k->p", self.energies, (low & half).astype(np.float32))
            self._rankings.append([own[np.argsort(roughness[own])] for own in self._ranges])
        self.power = functools.cache(self._power)

    @classmethod
    def of(
        cls, y: np.ndarray, live: np.ndarray, sides: np.ndarray, stretch: np.ndarray
    ) -> "Patches | None":
        values = cut(y, live, sides * stretch)
        return None if values is None else cls(values, int(np.count_nonzero(live)), stretch)

    def band(self, lo: float, hi: float) -> np.ndarray:
        """Return the mask of the oblique frequencies from `lo` to `hi`, or else of the nearest."""
        distance = np.abs(self.radius - np.clip(self.radius, lo, hi))
        return self.oblique & (distance == distance[self.oblique].min())

    def kurtosis(self) -> np.ndarray:
        """Return the median kurtosis of the patches in each range."""
        found = []
        for own in self._ranges:
            own = own[:: max(1, len(own) // (4 * MIN_SAMPLES))]
            values = self._values[own].reshape(len(own), -1).astype(np.float64)
            squares = np.square(values - values.mean(axis=1, keepdims=True))
            found.append(np.median(np.mean(squares**2, 1) / (squares.mean(1) ** 2).clip(TINY**8)))
        return np.array(found)

    def _power(self, lo: float, hi: float) -> Power:
        """Average the patches from the fraction `lo` to `hi` of each range, flattest first."""
        energy = np.empty((len(self._ranges), self.radius.size))
        brightness, count = np.zeros((2, len(self._ranges)))
        for half, rankings in zip((self._odd, ~self._odd), self._rankings, strict=True):
            for n, ranking in enumerate(rankings):
                first = int(lo * len(ranking))
                chosen = ranking[first : max(first + MIN_SAMPLES, int(hi * len(ranking)))]
                energy[n, ~half] = self.energies[chosen].mean(axis=0)[~half]
                brightness[n] += self.means[chosen].mean() / 2
                count[n] = len(chosen) / (1 + self._coverage * math.sqrt(hi - lo))
        return Power(energy, brightness, count)


def by_brightness(means: np.ndarray, least: float) -> list[np.ndarray]:
    """Return the indices of the patches in ranges of at least `least`, from dark to bright.

    The ranges are even in rank plus brightness, so that a few bright objects get their own.
    """
    order = np.argsort(means, kind="stable")
    above = means[order] - means[order[0]]
    place = np.linspace(0, 1, len(order)) + above / (above[-1] or 1)
    wanted = np.searchsorted(place, place[-1] * np.arange(1, _MOST_RANGES) / _MOST_RANGES)
    ends = [len(order)]
    for start in wanted[::-1]:
        if least <= (start := min(start, int(ends[-1] - least))):
            ends.append(start)
    return np.split(order, ends[:0:-1])
