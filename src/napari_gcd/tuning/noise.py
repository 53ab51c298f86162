"""The noise in an image: its spectrum, and how its variance goes with the signal.

Small patches are taken to the cosine basis, where the coefficients of noise are nearly
independent. Patches are ranked for flatness by one half of their low frequencies and the other
half is measured, so that choosing the flattest does not bias the estimate.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.ndimage
from numpy.lib.stride_tricks import sliding_window_view

_SIDES = {1: (32,), 2: (8, 8), 3: (4, 6, 6)}
_PATCHES = 12_000  # more no longer steady the estimate
_LEAST_PATCHES, _LEAST_PIXELS = 32, 8  # fewer, or smaller ones, tell nothing
_RANGES, _PATCHES_PER_RANGE = 10, 400
_FLAT_SHARE, _LEAST_FLAT = 0.04, 24  # few enough to be free of detail, and enough to average
_OWN_SHAPE = 0.35  # how far a range's own spectrum is believed, against that of the purest
_LOW, _LOWEST = 0.6, 0.26  # frequencies that detail reaches, and that it rules; 1 is the highest
_RING = 1.6 * _LOWEST  # the frequencies from which the lowest are continued
_STEEPEST = 2.5  # a spectrum that rises faster than this towards the lowest holds detail


class Noise(NamedTuple):
    deviation: np.ndarray
    """The standard deviation at each pixel; 0 where the image is constant or missing."""
    spectra: np.ndarray
    """For each range of brightness, the relative power of a patch's cosine coefficients."""
    ranges: np.ndarray
    """Which of `spectra` each pixel has."""

    @property
    def sigma(self) -> float:
        """The root mean square of the deviation, over the pixels that have any."""
        return math.sqrt(np.mean(self.deviation[self.deviation > 0] ** 2))

    def draw(self) -> np.ndarray:
        """Noise of this kind, the same at every call."""
        shape, field = self.deviation.shape, np.zeros(self.deviation.shape, np.float32)
        padded = [scipy.fft.next_fast_len(size, real=True) for size in shape]
        signs = np.random.default_rng(0).choice(np.array([-1, 1], np.float32), padded)
        for n, spectrum in enumerate(self.spectra):
            power = _resampled(spectrum, padded)
            whole = scipy.fft.idctn(signs * np.sqrt(power / power.mean()), norm="ortho")
            np.copyto(field, whole[tuple(slice(size) for size in shape)], where=self.ranges == n)
        return self.deviation * field


def _resampled(power: np.ndarray, shape: list[int]) -> np.ndarray:
    """A patch's spectrum at the frequencies of an image of `shape`."""
    for axis, size in enumerate(shape):
        own = np.arange(power.shape[axis]) / power.shape[axis]
        blend = [np.interp(np.arange(size) / size, own, unit) for unit in np.eye(len(own))]
        power = np.moveaxis(np.tensordot(np.array(blend, np.float32), power, (0, axis)), 0, axis)
    return power.astype(np.float32)


def estimate(y: np.ndarray) -> Noise | None:
    """The noise in `y`, which holds NaN where pixels are missing.

    None if `y` has too few patches that are whole and not constant to tell.
    """
    known = np.isfinite(y)
    filled = np.where(known, y, np.median(y[known]) if known.any() else 0).astype(np.float32)
    live = known & ~_constant(filled)
    means, energies = _patches(filled, live)
    if len(means) < _LEAST_PATCHES or energies[0].size < _LEAST_PIXELS:
        return None
    shape, ranges = energies.shape[1:], _by_brightness(means)
    radius = functools.reduce(np.hypot, np.ix_(*(np.arange(n) / n for n in shape))).ravel()
    power, brightness = _flattest_power(means, energies, ranges, radius)
    levels = power[:, radius >= min(_LOW, radius.max())].mean(axis=1)
    if not levels.all():
        return None
    spectra = _without_detail(power / levels[:, None], radius)
    local = scipy.ndimage.uniform_filter(filled, 3)
    variance = _variance_at(local, brightness, levels * spectra.mean(axis=1))
    which = np.searchsorted([means[members[0]] for members in ranges[1:]], local)
    return Noise(np.where(live, np.sqrt(variance), 0), spectra.reshape(-1, *shape), which)


def _flattest_power(
    means: np.ndarray, energies: np.ndarray, ranges: list[np.ndarray], radius: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean energy of each coefficient in each range's flattest patches, and their mean."""
    odd = np.indices(energies.shape[1:]).sum(axis=0).ravel() % 2 == 1
    energies, low = energies.reshape(len(means), -1), (radius > 0) & (radius < _LOW)
    power, brightness = np.empty((len(ranges), radius.size)), np.zeros(len(ranges))
    for half in (odd, ~odd):
        roughness = energies[:, low & half].sum(axis=1)
        for n, members in enumerate(ranges):
            count = max(_LEAST_FLAT, int(_FLAT_SHARE * len(members)))
            flattest = members[np.argsort(roughness[members])[:count]]
            power[n, ~half] = energies[flattest][:, ~half].mean(axis=0)
            brightness[n] += means[flattest].mean() / 2
    return power, brightness


def _without_detail(shapes: np.ndarray, radius: np.ndarray) -> np.ndarray:
    """Detail only adds to low frequencies, so the ranges with the least there are believed."""
    lowest = radius <= _LOWEST
    purest = np.argsort(shapes[:, ~lowest & (radius < _LOW)].sum(axis=1))[: -(-len(shapes) // 2)]
    spectra = shapes**_OWN_SHAPE * shapes[purest].mean(axis=0) ** (1 - _OWN_SHAPE)
    ring = ~lowest & (radius <= max(_RING, radius[~lowest].min()))
    inner, beyond = spectra[:, ring].mean(axis=1), ~lowest & (radius < _LOW + _LOWEST / 2)
    trend = np.clip(inner / spectra[:, beyond | ring].mean(axis=1), 1, _STEEPEST)
    spectra[:, lowest] = np.minimum(spectra[:, lowest], (inner * trend)[:, None])
    first = (radius > 0) & (radius <= max(_LOWEST, radius[1:].min()))
    spectra[:, 0] = spectra[:, first].mean(axis=1)
    return spectra


def _by_brightness(means: np.ndarray) -> list[np.ndarray]:
    """The patches in ranges, from dark to bright. Bright ones get more, as shot noise is there."""
    order, count = (
        np.argsort(means, kind="stable"),
        min(_RANGES, 1 + len(means) // _PATCHES_PER_RANGE),
    )
    above = means[order] - means[order[0]]
    shares = np.cumsum(1 + np.minimum(above / (above.mean() or 1), 6))
    return np.split(order, np.searchsorted(shares, shares[-1] * np.arange(1, count) / count))


def _constant(y: np.ndarray) -> np.ndarray:
    """The pixels in areas of one value: padding, masks and saturation."""
    size = [7 if axis >= y.ndim - 2 else 1 for axis in range(y.ndim)] if y.ndim > 1 else [25]
    centres = scipy.ndimage.maximum_filter(y, size) == scipy.ndimage.minimum_filter(y, size)
    return scipy.ndimage.maximum_filter(centres, size) if centres.any() else centres


def _patches(y: np.ndarray, live: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The means and the squared cosine coefficients of patches whose pixels are all `live`."""
    thickness = (
        np.diff(np.flatnonzero(np.r_[True, ~live.reshape(len(y), -1).any(axis=1), True])).max() - 1
    )
    sides = [
        max(1, min(side, size))
        for side, size in zip(_SIDES[y.ndim], (thickness, *y.shape[1:]), strict=True)
    ]
    whole = live
    for axis, side in enumerate(sides):
        whole = functools.reduce(
            np.logical_and, np.moveaxis(sliding_window_view(whole, side, axis), -1, 0)
        )
    corners = np.flatnonzero(whole)
    if len(corners) > _PATCHES:
        corners = np.sort(np.random.default_rng(0).choice(corners, _PATCHES, replace=False))
    patches = sliding_window_view(y, sides)[np.unravel_index(corners, whole.shape)]
    axes = tuple(range(1, patches.ndim))
    return patches.mean(axis=axes), scipy.fft.dctn(patches, axes=axes, norm="ortho") ** 2


def _variance_at(local: np.ndarray, brightness: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Interpolate between the ranges, and beyond the brightest go on as shot noise would."""
    order = np.argsort(brightness)
    brightness, variances = brightness[order], variances[order]
    rise = brightness[:, None] - brightness
    pairs = rise > 0.1 * np.ptp(brightness)
    slope = (
        max(0.0, np.median((variances[:, None] - variances)[pairs] / rise[pairs]))
        if pairs.any()
        else 0.0
    )
    return np.interp(local, brightness, variances) + slope * np.maximum(local - brightness[-1], 0)
