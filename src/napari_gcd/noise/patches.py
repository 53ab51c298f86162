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

_MAX_VALUES = 2**19
"""The most values in all patches together. They are enough to measure a variance to 1%."""
_MAX_RANGES = 10  # the most ranges of brightness: enough to follow a camera's tone curve
LOWEST, LOW, HIGH = 0.26, 0.6, 0.75
"""Fractions of Nyquist's frequency. A smooth subject reaches `LOWEST` even in flat patches, most
detail lies below `LOW`, and little lies above `HIGH`."""


class Power(NamedTuple):
    """Means over some patches of each range of brightness."""

    energy: np.ndarray
    """The mean square of each coefficient, with a row for each range."""
    brightness: np.ndarray
    weight: np.ndarray
    """How many independent patches the overlapping ones are worth."""


def valid_corners(valid: np.ndarray, sides: tuple[int, ...]) -> np.ndarray:
    """Return the mask of the positions at which a patch can start and hold only `valid` pixels."""
    for axis, side in enumerate(sides):
        shifted = np.moveaxis(sliding_window_view(valid, side, axis), -1, 0)
        valid = functools.reduce(np.logical_and, shifted)
    return valid


def extract_patches(y: np.ndarray, valid: np.ndarray, sides: np.ndarray) -> np.ndarray | None:
    """Return a repeatable choice of the patches that hold only `valid` pixels, or None if few.

    The sides are shortened to fit the image, and to fit between the gaps that separate the crops.
    """
    is_gap = np.r_[True, ~valid.reshape(len(y), -1).any(axis=1), True]
    thickness = np.diff(np.flatnonzero(is_gap)).max() - 1
    fitted_sides = tuple(np.clip(sides, 1, (max(1, thickness), *y.shape[1:])))
    is_corner = valid_corners(valid, fitted_sides)
    corners = np.flatnonzero(is_corner)
    if len(corners) < MIN_SAMPLES:
        return None
    count = max(_MAX_VALUES // max(math.prod(fitted_sides), MIN_SAMPLES), 4 * MIN_SAMPLES)
    if len(corners) > count:
        corners = np.sort(np.random.default_rng(0).choice(corners, count, replace=False))
    return sliding_window_view(y, fitted_sides)[np.unravel_index(corners, is_corner.shape)]


class Patches:
    """The cosine transforms of patches, ranked by flatness within each range of brightness.

    Frequencies are fractions of Nyquist's. Along an axis that is oversampled n times, patches are n
    times as long, and frequencies count as n times as high.
    """

    def __init__(self, values: np.ndarray, valid_pixels: int, oversampling: np.ndarray) -> None:
        self.shape = shape = values.shape[1:]
        self.oversampling = oversampling
        self.indices = np.indices(shape).reshape(len(shape), -1)
        self.frequencies = self.indices * (oversampling / shape)[:, None]
        self.radius = np.linalg.norm(self.frequencies, axis=0)
        self.oblique = (self.indices > 0).sum(axis=0) >= min(2, sum(side > 1 for side in shape))
        """The mask of the coefficients off the axes, which slopes and stripes do not reach."""
        self._values, self._coverage = values, values.size / valid_pixels
        coefficients = scipy.fft.dctn(values, axes=range(1, values.ndim), norm="ortho")
        coefficients = coefficients.reshape(len(values), -1)
        self.means = coefficients[:, 0] / math.sqrt(self.radius.size)
        self.energies = np.square(coefficients, out=coefficients)
        self._odd = self.indices.sum(axis=0) % 2 == 1
        low = (self.radius > 0) & (self.radius < LOW)
        self._ranges = brightness_ranges(self.means, MIN_SAMPLES * (1 + self._coverage))
        self._rankings = []
        for half in (self._odd, ~self._odd):
            roughness = np.einsum("pk,k->p", self.energies, (low & half).astype(np.float32))
            self._rankings.append(
                [members[np.argsort(roughness[members])] for members in self._ranges]
            )
        self.power = functools.cache(self._power)

    @classmethod
    def of(
        cls, y: np.ndarray, valid: np.ndarray, sides: np.ndarray, oversampling: np.ndarray
    ) -> "Patches | None":
        """Return the patches of `y` that hold only `valid` pixels, or None if there are too few."""
        values = extract_patches(y, valid, sides * oversampling)
        return None if values is None else cls(values, int(np.count_nonzero(valid)), oversampling)

    def band(self, lo: float, hi: float) -> np.ndarray:
        """Return the mask of the oblique frequencies from `lo` to `hi`, or else the nearest."""
        distance = np.abs(self.radius - np.clip(self.radius, lo, hi))
        return self.oblique & (distance == distance[self.oblique].min())

    def kurtosis(self) -> np.ndarray:
        """Return the median kurtosis of the patches in each range."""
        medians = []
        for members in self._ranges:
            members = members[:: max(1, len(members) // (4 * MIN_SAMPLES))]
            values = self._values[members].reshape(len(members), -1).astype(np.float64)
            squares = np.square(values - values.mean(axis=1, keepdims=True))
            medians.append(np.median(np.mean(squares**2, 1) / (squares.mean(1) ** 2).clip(TINY**8)))
        return np.array(medians)

    def _power(self, lo: float, hi: float) -> Power:
        """Average each range's patches from the fraction `lo` to `hi`, flattest first."""
        energy = np.empty((len(self._ranges), self.radius.size))
        brightness, count = np.zeros((2, len(self._ranges)))
        for half, rankings in zip((self._odd, ~self._odd), self._rankings, strict=True):
            for n, ranking in enumerate(rankings):
                first = int(lo * len(ranking))
                members = ranking[first : max(first + MIN_SAMPLES, int(hi * len(ranking)))]
                energy[n, ~half] = self.energies[members].mean(axis=0)[~half]
                brightness[n] += self.means[members].mean() / 2
                count[n] = len(members) / (1 + self._coverage * math.sqrt(hi - lo))
        return Power(energy, brightness, count)


def brightness_ranges(means: np.ndarray, min_count: float) -> list[np.ndarray]:
    """Split the patches' indices into ranges of at least `min_count`, from dark to bright.

    The ranges are evenly spaced in rank plus brightness, so that a few bright objects get a range
    to themselves.
    """
    order = np.argsort(means, kind="stable")
    above = means[order] - means[order[0]]
    position = np.linspace(0, 1, len(order)) + above / (above[-1] or 1)
    even_starts = np.searchsorted(position, position[-1] * np.arange(1, _MAX_RANGES) / _MAX_RANGES)
    ends = [len(order)]
    for start in even_starts[::-1]:
        if min_count <= (start := min(start, int(ends[-1] - min_count))):
            ends.append(start)
    return np.split(order, ends[:0:-1])
