"""Telling the noise's spectrum from that of the detail.

Noise has one spectrum at every brightness, and detail is weak in some range of brightness. So the
noise's spectrum is at most the whitest that the flattest patches of any range show. If even that
is not white, its colour is believed only where it behaves as noise does. It must be as strong in
flat patches as in the flattest, since detail comes and goes. And it must have one of three causes:

- A slow amplifier or a resampling along one axis, which no optics can imitate.
- A mild filter along every axis, which leaves a product of one profile for each.
- A strong filter, as in demosaicking, enlarging and CT, which leaves the highest frequencies
  nearly empty. Optics do that to a texture too, but a detector then adds a floor of white noise.

The last two causes also need a subject: if the image is one even texture, that is the subject.
A filter's power falls ever faster, so low frequencies that stand above a plateau are the subject's.
"""

import functools
import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from napari_gcd.model.wiener import MAX_PATCH_PIXELS
from napari_gcd.noise.floor import has_floor
from napari_gcd.noise.patches import HIGH, LOW, LOWEST, Patches
from napari_gcd.noise.tolerances import (
    MIN_SAMPLES,
    NEGLIGIBLE,
    SAME_RATIO,
    SIMILAR_RATIO,
    TINY,
    Z_SIGNIFICANT,
)

_FLATNESS_GROUPS = (0.0, 0.1), (0.1, 0.35)
"""The flattest and the flat patches of a range, as fractions of their ranking by flatness."""
_STRONG_FILTER_FALL = 10.0
"""The least fall from the middle to the highest frequencies that a strong filter gives. Sharp
natural detail, whose power goes as 1 / f^2, falls by 7. `benchmarks/constants.py` fits it."""
_STEEP_RATIO = 3.0
"""Two powers an octave apart are not on one plateau if they differ by this factor.
`benchmarks/constants.py` fits it."""


class Spectrum(NamedTuple):
    patches: Patches
    """Patches that are long enough to hold the noise's correlation."""
    power: np.ndarray
    """The noise's relative power at each coefficient of the `patches`, with a mean of 1."""
    texture: bool = False
    """Whether an even texture was taken for the subject, although it might be noise."""

    @classmethod
    def white(cls, patches: Patches) -> "Spectrum":
        return cls(patches, np.ones(patches.radius.size))


def estimate(y: np.ndarray, valid: np.ndarray, patches: Patches, step: float) -> Spectrum:
    """Return the spectrum of the noise in `y`, which is rounded to multiples of `step`."""
    white = Spectrum.white(patches)
    # Along a single axis, correlated noise cannot be told from detail.
    if sum(side > 1 for side in patches.shape) < 2:
        return white
    if (whitest := _WhitestSpectrum.of(patches, step)) is None:
        return white
    if (axis := whitest.only_correlated_axis) is not None:
        longer = whitest.with_longer_patches(y, valid, step, np.arange(y.ndim) == axis)
        return longer.spectrum(longer.profiles[axis][longer.patches.indices[axis]])
    if not whitest.falls_deeply:
        mild = np.ptp(whitest.product) and whitest.is_product and whitest.unevenness < SAME_RATIO
        if mild and whitest.contrast > _STEEP_RATIO:
            return whitest.spectrum(whitest.product)
        return white
    longer = whitest.with_longer_patches(y, valid, step, np.ones(y.ndim, bool))
    # A blurred subject also has a spectrum that is steep from the start, so such a spectrum needs
    # more contrast to be taken for noise.
    if longer.contrast < (_STEEP_RATIO**2 if whitest.falls[0] > _STEEP_RATIO else _STEEP_RATIO):
        return white
    if not (whitest.is_product or whitest.levels_off or longer.levels_off):
        return white
    if not longer.rises and has_floor(y, valid, step):
        return white._replace(texture=True)
    if whitest.has_shoulder:
        return whitest.under_shoulder()
    return longer.spectrum(longer.product if whitest.is_exact_product else None)


def without_slopes(patches: Patches, power: np.ndarray) -> np.ndarray:
    """Return `power`, capped on the frequency axes by the power beside them.

    Slopes and stripes add power on those axes.
    """
    beside = np.maximum(patches.indices, np.minimum(1, np.c_[list(patches.shape)] - 1))
    nearest = power[np.ravel_multi_index(tuple(beside), patches.shape)]
    return np.where(patches.oblique, power, np.minimum(power, SIMILAR_RATIO * nearest))


def oversampled_axes(patches: Patches, power: np.ndarray) -> np.ndarray:
    """Return the mask of the axes along whose lower frequencies `power` falls steeply."""
    is_steep = []
    for along in patches.frequencies:
        low, middle = (
            power[patches.oblique & (along > lo) & (along <= lo + LOWEST)]
            for lo in (0, 1 / 2 - NEGLIGIBLE)
        )
        steep = low.size and middle.size and low.mean() > _STEEP_RATIO * middle.mean()
        is_steep.append(bool(steep))
    return np.array(is_steep)


class _WhitestSpectrum:
    """The spectrum of the flattest patches, in the ranges of brightness where it is whitest."""

    def __init__(self, patches: Patches, ranges: np.ndarray) -> None:
        self.patches, self._middle_band = patches, patches.band(LOWEST, LOW)
        flattest, flat = (patches.power(*group).energy[ranges] for group in _FLATNESS_GROUPS)
        levels = flat[:, patches.band(LOWEST, np.inf)].mean(axis=1, keepdims=True)
        counts = patches.power(*_FLATNESS_GROUPS[1]).weight[ranges]
        flattest, flat = (
            np.average(group / levels, 0, counts) * np.average(levels[:, 0], 0, counts)
            for group in (flattest, flat)
        )
        self.unevenness = flat[self._middle_band].mean() / flattest[self._middle_band].mean()
        # The flat patches are twice as many as the flattest. They steady the estimate, once the
        # detail that they add is divided out.
        power = (flattest + 2 * flat / np.where(patches.radius < LOW, self.unevenness, 1)) / 3
        self.power = np.where(patches.radius < LOWEST, flattest, power).clip(TINY**2 * levels.min())

    @classmethod
    def of(cls, patches: Patches, step: float) -> "_WhitestSpectrum | None":
        """Return the whitest spectrum of `patches`, or None if no range shows noise alone.

        A range holds detail if it is uneven: its flat patches have more power than its flattest.
        """
        (flattest, _, _), (flat, _, count) = (patches.power(*group) for group in _FLATNESS_GROUPS)
        middle, high = patches.band(LOWEST, LOW), patches.band(HIGH, np.inf)
        # A range is noisy if it has more power than rounding to `step` would give.
        noisy = flattest[:, patches.oblique].mean(axis=1) > 2 * step**2 / 12
        noisy &= (flattest[:, high].mean(axis=1) > 0) & (flattest[:, middle].mean(axis=1) > 0)
        if not noisy.any():
            return None
        flattest, flat, both = flattest[noisy], flat[noisy], (flattest + flat)[noisy]
        colour = both[:, middle].mean(axis=1) / both[:, high].mean(axis=1)
        # Colour is the middle frequencies' power over the high ones'. Take the least colour that a
        # fair part of the image shows, and not one small range by chance.
        least_colour = np.quantile(
            colour, SIMILAR_RATIO * NEGLIGIBLE, weights=count[noisy], method="inverted_cdf"
        )
        unevenness = flat[:, middle].mean(axis=1) / flattest[:, middle].mean(axis=1)
        margin = 1 + Z_SIGNIFICANT * np.sqrt(4 / (count[noisy] * middle.sum()))
        whitest_ranges = np.flatnonzero(noisy)[
            (colour <= SIMILAR_RATIO * least_colour) & (unevenness < SIMILAR_RATIO * margin)
        ]
        if count[whitest_ranges].sum() < max(SIMILAR_RATIO * NEGLIGIBLE * count.sum(), MIN_SAMPLES):
            return None
        whitest = cls(patches, whitest_ranges)
        return whitest if whitest.unevenness < SIMILAR_RATIO else None

    def _band_mean(self, lo: float, hi: float) -> float:
        return float(self.power[self.patches.band(lo, hi)].mean())

    @functools.cached_property
    def profiles(self) -> list[np.ndarray]:
        """The power along each axis where the other axes' frequencies are high; ones if flat."""
        power, profiles = self.power.reshape(self.patches.shape), []
        high = [slice(int(HIGH * end), end) for end in power.shape // self.patches.oversampling]
        for axis, side in enumerate(self.patches.shape):
            face = power[(*high[:axis], slice(None), *high[axis + 1 :])]
            profile = np.moveaxis(face, axis, 0).reshape(side, -1).mean(axis=1)
            profiles.append(profile if _fall_ratio(profile) > SAME_RATIO else np.ones(side))
        return profiles

    @functools.cached_property
    def only_correlated_axis(self) -> int | None:
        """The axis along which the noise is correlated, if it is white along every other."""
        patches, falls = self.patches, np.log([_fall_ratio(profile) for profile in self.profiles])
        axis = int(np.argmax(falls))
        if 2 * (falls.sum() - falls[axis]) >= falls[axis]:
            return None
        # At the frequencies where that axis has its power, detail would make the power fall along
        # the other axes.
        others = np.delete(patches.frequencies, axis, 0)
        others = others[others.any(axis=1)].min(axis=0)
        strong = patches.oblique & (patches.frequencies[axis] <= 1 / 2)
        lower, upper = (
            self.power[strong & (others > lo) & (others <= hi)]
            for lo, hi in ((LOWEST, LOW + NEGLIGIBLE), (LOW + NEGLIGIBLE, 1))
        )
        white_elsewhere = lower.size and upper.size and lower.mean() < SIMILAR_RATIO * upper.mean()
        return axis if white_elsewhere else None

    @functools.cached_property
    def product(self) -> np.ndarray:
        """The product of the axes' profiles, at the level of the power where they were read."""
        patches, model = self.patches, functools.reduce(np.multiply.outer, self.profiles).ravel()
        high = patches.frequencies >= HIGH - 1 / np.c_[list(patches.shape)]
        faces = (high & (patches.frequencies < 1)).sum(axis=0) >= len(high) - 1
        return model * np.mean((self.power / model)[faces])

    @property
    def is_product(self) -> bool:
        """Whether the product explains the power at the middle frequencies."""
        return bool(np.mean((self.power / self.product)[self._middle_band]) < SIMILAR_RATIO)

    @property
    def is_exact_product(self) -> bool:
        """Whether the product matches the power at each frequency beyond the lowest."""
        misfit = np.log(self.power / self.product)[self.patches.band(2 * LOWEST, np.inf)]
        return bool(np.exp(np.sqrt(np.mean(misfit**2))) < SAME_RATIO)

    @property
    def falls_deeply(self) -> bool:
        """Whether the power falls to the highest frequencies as far as under a strong filter."""
        highest = np.quantile(self.patches.radius, 1 - NEGLIGIBLE)
        return self._band_mean(LOWEST, LOW) > _STRONG_FILTER_FALL * self._band_mean(highest, np.inf)

    @property
    def rises(self) -> bool:
        """Whether the lowest frequencies are not the strongest, as under CT's ramp filter."""
        return SAME_RATIO * self._band_mean(0, LOWEST) < self._band_mean(LOWEST, LOW)

    @property
    def levels_off(self) -> bool:
        """Whether the low frequencies fall more slowly than 1 / f^2, as natural detail does not."""
        inner, outer = self.patches.band(0, LOWEST), self.patches.band(LOWEST, 2 * LOWEST)
        fall, radius = self.power[inner].mean() / self.power[outer].mean(), self.patches.radius
        return bool(fall < (radius[outer].mean() / radius[inner].mean()) ** 2)

    @property
    def contrast(self) -> float:
        """The variance of the patches' brightness, over what this spectrum explains of it."""
        between = np.var(self.patches.means) * self.patches.radius.size
        return float(between / self._band_mean(0, LOWEST))

    @functools.cached_property
    def rings(self) -> np.ndarray:
        """The power in five equally wide rings, from the lowest frequencies to Nyquist's."""
        return np.array([self._band_mean(*ends) for ends in pairwise(np.linspace(LOWEST, 1, 6))])

    @property
    def falls(self) -> np.ndarray:
        """The power in each of the `rings` over that in the next."""
        return self.rings[:-1] / self.rings[1:]

    @property
    def has_shoulder(self) -> bool:
        """Whether the power falls steeply, then slowly, and then faster again.

        A filter's power falls ever faster. So the shoulder is the noise, and the excess at lower
        frequencies is the subject.
        """
        first, second, *later = self.falls
        return bool(
            first > max(_STEEP_RATIO, SAME_RATIO * second) and max(later) > SAME_RATIO * second
        )

    def under_shoulder(self) -> Spectrum:
        """Return the spectrum with the power above the shoulder cut off."""
        power = np.minimum(without_slopes(self.patches, self.power), SIMILAR_RATIO * self.rings[1])
        return Spectrum(self.patches, power / power.mean())

    def with_longer_patches(
        self, y: np.ndarray, valid: np.ndarray, step: float, axes: np.ndarray
    ) -> "_WhitestSpectrum":
        """Return the whitest spectrum of patches that are long enough for the correlation.

        `axes` is the mask of the axes along which the patches may grow.
        """
        steep, sides = axes & oversampled_axes(self.patches, self.power), self.patches.shape
        oversampling = self.patches.oversampling * (1 + steep)
        if not steep.any() or math.prod(longer_sides := sides * (1 + steep)) > MAX_PATCH_PIXELS:
            return self
        patches = Patches.of(y, valid, sides // self.patches.oversampling, oversampling)
        if patches is None or (patches.shape != longer_sides).any():
            return self
        if (remeasured := _WhitestSpectrum.of(patches, step)) is None:
            return self
        # Only an enlargement, which is a product, is correlated over more than a few pixels.
        return (
            remeasured.with_longer_patches(y, valid, step, axes)
            if remeasured.is_exact_product
            else remeasured
        )

    def spectrum(self, model: np.ndarray | None) -> Spectrum:
        """Return the spectrum `model`, or the measured one if `model` is None or claims too much.

        The measured power at the lowest frequencies is partly the subject, so it is bounded by a
        continuation of the frequencies above them.
        """
        power, lowest = without_slopes(self.patches, self.power), self.patches.radius <= LOWEST
        ring, beyond = self._band_mean(LOWEST, HIGH - LOWEST), self._band_mean(HIGH - LOWEST, HIGH)
        power[lowest] = np.minimum(power[lowest], ring * np.clip(ring / beyond, 1, _STEEP_RATIO))
        power[0] = power[lowest][1:].mean() if lowest[1:].any() else ring
        if model is not None:
            ratios = (power / model)[self.patches.oblique]
            if SIMILAR_RATIO * np.mean((power / model)[self._middle_band]) > np.median(ratios):
                power = model
        return Spectrum(self.patches, power / power.mean())


def _fall_ratio(profile: np.ndarray) -> float:
    """Return the power in the lower half of `profile` over that in its top quarter.

    Frequency 0, where stripes have their power, is left out.
    """
    side = len(profile)
    return profile[min(1, side // 4) : (side + 1) // 2].mean() / profile[int(HIGH * side) :].mean()
