"""Telling the spectrum of the noise from that of the detail, in the flattest patches.

Noise from a detector is white, or was filtered along one axis after another, as by resampling.
Either way it can be read off the highest frequencies, which detail hardly reaches. Other power, as
in CT, is taken for noise only if it behaves as noise does, and not as texture.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from napari_gcd.tuning.patches import Patches

_FLATTEST, _FLAT = 0.06, 0.3  # shares of the patches: those with least detail, and with little
_LOWEST, _LOW, _MIDDLE = 0.26, 0.45, 0.65  # as shares of the highest along an axis
_HIGHEST = 0.75, 1.0  # where the other axes are, when one axis's profile is read
_PURE, _PUREST = 0.6, 0.85  # quantiles of frequency above which detail is slight, and slightest
_WHITE = 1.3  # a profile may fall by this from detail alone
_DOUBTFUL = 1.6  # if it falls by this and is no noise, even the highest frequencies hold detail
_EXPLAINED = 0.75, 1.5  # the middle frequencies, over what the profiles predict, if those are all
_EVEN = 1.4  # noise is as strong in flat patches as in the flattest, to within this; texture is not
_DEEP = 60.0  # power that falls by this towards the highest frequencies leaves them no noise
_STEEPEST = 2.5  # the most that the spectrum is continued upwards into the lowest frequencies
_OVERSAMPLED = 3.0  # power that falls by this within the lower half calls for longer patches


class Spectrum(NamedTuple):
    power: np.ndarray
    """Flat, with a mean of 1."""
    pure: np.ndarray
    """The mask of the frequencies at which to measure the noise's level."""
    doubtful: bool
    """Whether even those may hold detail."""


def oversampled(patches: Patches) -> np.ndarray:
    """For each axis, whether the patches are too short to hold the noise's correlation."""
    power, found = _pooled(patches, 0, _FLATTEST), []
    for along in patches.frequencies:
        low, mid = ((along > lo) & (along <= hi) for lo, hi in ((0, _LOWEST), (_LOW, _MIDDLE)))
        others = patches.radius**2 - along**2 > _LOWEST**2 * (len(patches.shape) > 1) - 1e-9
        low, mid = low & others, mid & others
        found.append(
            low.any() and mid.any() and power[low].mean() > _OVERSAMPLED * power[mid].mean()
        )
    return np.array(found)


def classify(patches: Patches, rounding: float) -> Callable[[Patches], Spectrum]:
    """The way to read the spectrum of this noise. Whole numbers add the variance `rounding`."""
    seen, model = _pooled(patches, 0, _FLATTEST), separable(patches)
    excess = seen / model.power
    explained = excess[middle(patches)].mean() / excess[model.pure].mean()
    purest = _above(patches, _PUREST)
    power = patches.power(0, _FLATTEST)[0]
    floors, lows = (power[:, band].mean(axis=1) for band in (purest, patches.band(_LOWEST, _LOW)))
    floor, deep = floors.mean(), np.mean(lows > _DEEP * floors) >= 0.5
    if not is_even(patches):
        return white
    if np.ptp(model.power) and explained < _EXPLAINED[1]:
        return separable if explained > _EXPLAINED[0] else as_seen
    return as_seen if explained > _EXPLAINED[1] and (deep or floor < 2 * rounding) else white


def white(patches: Patches) -> Spectrum:
    fall = max(fall for _, fall in _profiles(patches))
    pure = _above(patches, _PUREST if fall > _WHITE else _PURE)
    return Spectrum(np.ones(pure.size), pure, fall > _DOUBTFUL)


def separable(patches: Patches) -> Spectrum:
    """The product of one profile for each axis."""
    profiles = [p if fall > _WHITE else np.ones(len(p)) for p, fall in _profiles(patches)]
    power = functools.reduce(np.multiply.outer, profiles).ravel()
    within = (patches.frequencies <= _HIGHEST[1]).all(axis=0)
    pure = within & (patches.radius >= np.quantile(patches.radius[within], _PURE))
    return Spectrum(power / power.mean(), pure, False)


def _profiles(patches: Patches) -> list[tuple[np.ndarray, float]]:
    """The power along each axis where the others are highest, and by how much it falls."""
    power, found = _pooled(patches, 0, _FLAT).reshape(patches.shape), []
    highest = [
        (along >= min(_HIGHEST[0], along[-1])) & (along < _HIGHEST[1]) for along in patches.axes
    ]
    for axis, along in enumerate(patches.axes):
        index = np.ix_(*(mask | (n == axis) for n, mask in enumerate(highest)))
        profile = np.moveaxis(power[index], axis, 0).reshape(len(along), -1).mean(axis=1)
        fall = profile[along < 0.5].mean() / profile[along >= min(_HIGHEST[0], along[-1])].mean()
        # With no other axis to keep the detail out, nothing can be told.
        found.append((profile, 1.0 if len(along) == power.size else float(fall)))
    return found


def middle(patches: Patches) -> np.ndarray:
    return patches.band(_LOWEST, _MIDDLE)


def _above(patches: Patches, quantile: float) -> np.ndarray:
    return patches.radius >= np.quantile(patches.radius, quantile)


def unevenness(patches: Patches) -> np.ndarray:
    """For each range, the middle frequencies' power in flat patches over that in the flattest."""
    shares = (0, _FLATTEST), (_FLATTEST, _FLAT)
    flattest, flat = (patches.power(*each)[0][:, middle(patches)].sum(axis=1) for each in shares)
    return flat / np.maximum(flattest, 1e-30)


def is_even(patches: Patches) -> bool:
    return bool(np.median(unevenness(patches)) < _EVEN)


def as_seen(patches: Patches) -> Spectrum:
    """All the power in the flattest patches, but for the lowest frequencies, which continue it."""
    power, lowest = _pooled(patches, 0, _FLATTEST), patches.radius <= _LOWEST
    ring, beyond = (power[patches.band(_LOWEST + 1e-9, hi)].mean() for hi in (_LOW, _MIDDLE + 0.1))
    power = np.where(patches.radius > _MIDDLE, _pooled(patches, 0, _FLAT), power)
    power[lowest] = np.minimum(power[lowest], ring * np.clip(ring / beyond, 1, _STEEPEST))
    power[0] = power[patches.band(0, _LOWEST)].mean()
    return Spectrum(
        power / power.mean(),
        ~lowest & (power > power.mean() / 4) | middle(patches),
        False,
    )


def _pooled(patches: Patches, lo: float, hi: float) -> np.ndarray:
    """One spectrum for all ranges. Detail only adds to low frequencies, so the half of the ranges
    that have least there are believed."""
    power = patches.power(lo, hi)[0]
    power = np.maximum(power, 1e-12 * power[:, 1:].max(initial=1e-30))
    shapes = power / power[:, patches.band(_MIDDLE, np.inf)].mean(axis=1, keepdims=True)
    purest = np.argsort(shapes[:, middle(patches)].sum(axis=1))
    return shapes[purest[: -(-len(shapes) // 2)]].mean(axis=0)
