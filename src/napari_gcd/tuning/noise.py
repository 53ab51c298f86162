"""The noise in an image: its spectrum, and how its variance goes with the brightness."""

import math
from typing import NamedTuple

import numpy as np
import scipy

from napari_gcd.refine.spectrum import along_axes, interpolation
from napari_gcd.tuning import blanks, spectrum
from napari_gcd.tuning.patches import Patches

_SIDES = {1: (32,), 2: (8, 8), 3: (4, 6, 6)}
_LONGEST_STRETCH, _LARGEST_PATCH = 8, 4096
_MEASURED = 0.2  # the flattest share of the patches, in which the level is measured
_ROUGH = 2.0  # times the least: more power than this in the middle frequencies is detail
_LEAST_SQUARES, _EDGES = 40, 0.75  # so many squares, with this share of the variance, tell of edges
_ALL = 0.6  # smooth "noise" with this share of the image's deviation may be the subject
_CAUTION = 0.6  # the share of the deviation that is believed, if it may all be detail
_CLOSE = 0.25  # ranges of brightness nearer than this many deviations are one
_APART = 0.1  # of the whole range: two brightnesses that give the variance's slope
_POISSON = 0.3  # counts have a variance within this share of their mean


class Noise(NamedTuple):
    brightness: np.ndarray
    variance: np.ndarray
    """At each brightness. It goes linearly between them, and beyond the last."""
    spectrum: np.ndarray
    """The relative power of a patch's cosine coefficients. Empty for white noise."""
    deviation: np.ndarray
    """At each pixel of the sample; 0 where it is blank or missing."""
    stretch: np.ndarray
    """How many times each axis is oversampled."""
    photon: float = 0.0
    """If the image counts few photons, the value of one."""
    doubtful: bool = False
    """Whether detail could not be told from noise. The variance is then a low guess."""

    @property
    def sigma(self) -> float:
        """The root mean square of the deviation, over the pixels that have any."""
        return math.sqrt(np.mean(self.deviation[self.deviation > 0] ** 2))

    def probe(self, y: np.ndarray, size: float) -> np.ndarray:
        """Noise like that in `y`, but `size` times as large, and the same at every call."""
        rng = np.random.default_rng(0)
        if self.photon:  # few photons are no small change to anything, so some are taken away
            counts = np.rint(np.nan_to_num(y - self.brightness[0]) / self.photon).astype(int)
            lost = size**2 / (1 + size**2)
            change = (lost * counts - rng.binomial(counts.clip(0), lost)) / (1 - lost)
            return (self.photon * change * (self.deviation > 0)).astype(np.float32)
        shape = [
            scipy.fft.next_fast_len(n, real=True) if self.spectrum.size else n for n in y.shape
        ]
        field = rng.integers(0, 2, shape, np.int8) * np.float32(2) - 1
        if self.spectrum.size:
            pairs = zip(self.spectrum.shape, shape, strict=True)
            power = along_axes(
                [interpolation(own, np.arange(n) / n) for own, n in pairs], self.spectrum
            )
            field = scipy.fft.idctn(
                field * np.sqrt(power / power.mean(), dtype=np.float32), norm="ortho"
            )
        return (size * self.deviation * field[tuple(map(slice, y.shape))]).astype(np.float32)


def white(y: np.ndarray, sigma: float) -> Noise:
    """Noise of one deviation, for an image that is too small or too plain to measure more in."""
    deviation = np.where(np.isfinite(y), sigma, 0)
    return Noise(np.zeros(1), np.full(1, sigma**2), np.empty(0), deviation, np.ones(y.ndim, int))


def estimate(y: np.ndarray, found: blanks.Blanks | None = None, step: float = 0.0) -> Noise | None:
    """The noise in `y`, which holds NaN where pixels are missing, and is rounded to `step`.

    None if `y` has too few patches that are whole and not constant to tell.
    """
    found = found or blanks.find(y)
    live = np.isfinite(y) & ~found.mask
    if found.drawn or not live.any():
        return None
    filled = np.where(live, y, y[live].mean()).astype(np.float32)
    if found.dark and (counted := _photon_noise(filled, live)):
        return counted
    unstretched = np.ones(y.ndim, int)
    if (patches := Patches.of(filled, live, np.array(_SIDES[y.ndim]), unstretched)) is None:
        return None
    read = spectrum.classify(patches, step**2 / 12)
    if read is spectrum.white:
        return _measured(filled, live, patches, read(patches), unstretched)
    longer, stretch = _lengthened(filled, live, patches)
    noise = _measured(filled, live, longer, read(longer), stretch)
    if noise and stretch.max() > 1 and noise.sigma > _ALL * filled[live].std():
        # A smooth subject with no flat place, such as a density map, looks like enlarged noise.
        return _measured(
            filled, live, patches, spectrum.white(patches)._replace(doubtful=True), unstretched
        )
    return noise


def _measured(
    y: np.ndarray, live: np.ndarray, patches: Patches, shape: spectrum.Spectrum, stretch: np.ndarray
) -> Noise | None:
    """The noise with the spectrum `shape`, at the levels that the `patches` show."""
    if (levels := _levels(np.where(live, y, np.nan), patches, shape)) is None:
        return None
    brightness, variance = _table(*levels, float(y.max()))
    variance *= _CAUTION**2 if shape.doubtful else 1
    local = scipy.ndimage.uniform_filter(y, 2 * stretch + 1) if len(variance) > 1 else y
    deviation = np.where(live, np.sqrt(np.interp(local, brightness, variance)), 0)
    table = shape.power.reshape(patches.shape) if np.ptp(shape.power) else np.empty(0)
    return Noise(brightness, variance, table, deviation, stretch, doubtful=shape.doubtful)


def _lengthened(y: np.ndarray, live: np.ndarray, first: Patches) -> tuple[Patches, np.ndarray]:
    """Patches that are long enough to hold the noise's correlation, and their stretch."""
    patches, sides, stretch = first, np.array(_SIDES[y.ndim]), np.ones(y.ndim, int)
    while (longer := spectrum.oversampled(patches)).any():
        wanted = stretch * (1 + longer)
        if wanted.max() > _LONGEST_STRETCH or math.prod(sides * wanted) > _LARGEST_PATCH:
            break
        found = Patches.of(y, live, sides, wanted)
        if found is None or (found.shape != sides * wanted)[wanted > 1].any():  # no room for them
            break
        if not spectrum.is_even(found):
            break
        patches, stretch = found, wanted
    return patches, stretch


def _photon_noise(y: np.ndarray, live: np.ndarray) -> Noise | None:
    """The noise of `y`, if it is a multiple of counts that vary as Poisson's do."""
    floor = float(y[live].min())
    above = np.where(live, y - floor, 0)
    photon = float(above[above > 0].min())
    if np.abs((above / photon + 0.5) % 1 - 0.5).max() > 0.05:
        return None
    # Of two neighbours with the same mean, (a - b)^2 / (a + b) has the mean 1.
    a, b, both = above[..., 1:], above[..., :-1], live[..., 1:] & live[..., :-1]
    both &= a + b > 0
    if not both.any() or abs(np.mean((a - b)[both] ** 2 / (a + b)[both]) / photon - 1) > _POISSON:
        return None
    mean, top = float(above[live].mean()), float(above.max())
    deviation = np.where(live, math.sqrt(photon * mean), 0)
    table = np.array([floor, floor + top]), np.array([0, photon * top])
    return Noise(*table, np.empty(0), deviation, np.ones(y.ndim, int), photon)


def _levels(
    y: np.ndarray, patches: Patches, shape: spectrum.Spectrum
) -> tuple[np.ndarray, np.ndarray] | None:
    """The brightness and the variance of each range that can be believed."""
    power, brightness = patches.power(0, _MEASURED)
    variance = power[:, shape.pure].sum(axis=1) / shape.power[shape.pure].sum()
    if not variance.any():
        return None
    excess = power[:, spectrum.middle(patches)].mean(axis=1) / np.maximum(variance, 1e-30)
    rough = excess > _ROUGH * excess[excess > 0].min(initial=np.inf)
    if not np.ptp(shape.power):
        if rough.any() and y.ndim > 1:
            _remeasure(y, brightness, variance, rough)
        return brightness, variance
    # Where every patch holds an edge or texture, the ranges to either side know better.
    rough |= spectrum.unevenness(patches) > _ROUGH
    flat = brightness[~rough]
    kept = (
        ~rough | (brightness < flat.min(initial=np.inf)) | (brightness > flat.max(initial=-np.inf))
    )
    return brightness[kept], variance[kept]


def _remeasure(
    y: np.ndarray, brightness: np.ndarray, variance: np.ndarray, rough: np.ndarray
) -> None:
    """Mend, in place, the `rough` ranges of white noise in which sharp edges were taken for it.

    Squares of four pixels fit between edges. Those with the least slope are taken, and their twist,
    which is independent of it, is measured.
    """
    rows, columns = (n - n % 2 for n in y.shape[-2:])
    a, b, c, d = (y[..., i:rows:2, j:columns:2].ravel() for i in (0, 1) for j in (0, 1))
    mean, slope, twist = (a + b + c + d) / 4, np.hypot(a - d, b - c), (a - b - c + d) ** 2 / 4
    ordered = np.sort(brightness)
    ranges = np.where(
        np.isfinite(mean), np.searchsorted((ordered[1:] + ordered[:-1]) / 2, mean), -1
    )
    for n in np.flatnonzero(rough):
        members = np.flatnonzero(ranges == np.searchsorted(ordered, brightness[n]))
        flat = members[np.argsort(slope[members])[: int(_MEASURED * len(members))]]
        if len(flat) >= _LEAST_SQUARES and 0 < (found := twist[flat].mean()) < _EDGES * variance[n]:
            brightness[n], variance[n] = mean[flat].mean(), found


def _table(
    brightness: np.ndarray, variance: np.ndarray, top: float
) -> tuple[np.ndarray, np.ndarray]:
    """The ranges in order, with close ones joined, and continued to `top` as shot noise would."""
    order, gap = np.argsort(brightness), _CLOSE * math.sqrt(variance.mean())
    groups = np.cumsum(np.diff(brightness[order], prepend=brightness.min()) > gap)
    brightness, variance = (
        np.bincount(groups, a[order]) / np.bincount(groups) for a in (brightness, variance)
    )
    rise = brightness[:, None] - brightness
    if not (pairs := rise > _APART * np.ptp(brightness)).any():
        return brightness, variance
    slope = max(0.0, np.median((variance[:, None] - variance)[pairs] / rise[pairs]))
    reach = max(top - brightness[-1], gap)
    return np.r_[brightness, brightness[-1] + reach], np.r_[variance, variance[-1] + slope * reach]
