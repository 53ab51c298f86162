"""Telling the noise's spectrum from that of the detail.

Noise has one spectrum at every brightness, and detail is weak in some range of brightness. So the
noise's spectrum is at most the whitest that the flattest patches of any range show. If even that
is not white, its colour is believed only where it behaves as noise does. It must be as strong in
flat patches as in the flattest, since detail comes and goes. And it must have one of three causes:

- A slow amplifier or a resampling along one axis, which no optics can imitate.
- A mild filter along every axis, which leaves a product of one profile for each.
- A strong filter, as in demosaicking, enlarging and CT, which leaves the highest frequencies
  nearly empty. Optics do that to a texture too, but a detector then adds a floor of white noise.

For the last two there must also be a subject: an image that is one even texture is that texture.
A filter's power falls ever faster, so low frequencies that stand above a plateau are the subject's.
"""

import functools
import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from napari_gcd.model.wiener import LARGEST_PATCH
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

_FLATTEST = (0.0, 0.1), (0.1, 0.35)  # fractions of the patches: the flattest, and the flat
_DEEP = 10.0
"""The least fall from the middle to the highest frequencies that a strong filter gives. Sharp
natural detail, whose power goes as 1 / f^2, falls by 7. `benchmarks/constants.py` fits it."""
_STEEP = 3.0
"""Powers this far apart, an octave from each other, are not one plateau. Fitted by that script."""


class Spectrum(NamedTuple):
    patches: Patches
    """Long enough to hold the noise's correlation."""
    power: np.ndarray
    """Of each of their coefficients, with a mean of 1."""
    texture: bool = False
    """Whether an even texture was taken for the subject, although it might be noise."""

    @classmethod
    def white(cls, patches: Patches) -> "Spectrum":
        return cls(patches, np.ones(patches.radius.size))


def estimate(y: np.ndarray, live: np.ndarray, patches: Patches, step: float) -> Spectrum:
    """Return the spectrum of the noise in `y`, which is rounded to multiples of `step`."""
    white = Spectrum.white(patches)
    if sum(side > 1 for side in patches.shape) < 2:  # no other axis can keep the detail out
        return white
    if (seen := _Whitest.of(patches, step)) is None:
        return white
    if (axis := seen.lone_axis) is not None:
        longer = seen.lengthened(y, live, step, np.arange(y.ndim) == axis)
        return longer.spectrum(longer.profiles[axis][longer.patches.indices[axis]])
    if not seen.deep:
        mild = np.ptp(seen.product) and seen.is_product and seen.unevenness < SAME_RATIO
        return seen.spectrum(seen.product) if mild and seen.contrast > _STEEP else white
    longer = seen.lengthened(y, live, step, np.ones(y.ndim, bool))
    # A spectrum that is steep from the start is also that of a blurred subject, and needs more.
    if longer.contrast < (_STEEP**2 if seen.falls[0] > _STEEP else _STEEP):
        return white
    if not (seen.is_product or seen.levels_off or longer.levels_off):
        return white
    if not longer.rises and has_floor(y, live, step):
        return white._replace(texture=True)
    if seen.has_shoulder:
        return seen.under_shoulder()
    return longer.spectrum(longer.product if seen.is_exact_product else None)


def without_slopes(patches: Patches, power: np.ndarray) -> np.ndarray:
    """Return `power` with no more on the axes than beside them: slopes and stripes add there."""
    beside = np.maximum(patches.indices, np.minimum(1, np.c_[list(patches.shape)] - 1))
    nearest = power[np.ravel_multi_index(tuple(beside), patches.shape)]
    return np.where(patches.oblique, power, np.minimum(power, SIMILAR_RATIO * nearest))


def oversampled(patches: Patches, power: np.ndarray) -> np.ndarray:
    """Return the mask of the axes along whose lower frequencies `power` falls steeply."""
    found = []
    for along in patches.frequencies:
        low, middle = (
            power[patches.oblique & (along > lo) & (along <= lo + LOWEST)]
            for lo in (0, 1 / 2 - NEGLIGIBLE)
        )
        found.append(bool(low.size and middle.size and low.mean() > _STEEP * middle.mean()))
    return np.array(found)


class _Whitest:
    """The spectrum of the flattest patches, in the ranges of brightness where it is whitest."""

    def __init__(self, patches: Patches, voters: np.ndarray) -> None:
        self.patches, self._middle = patches, patches.band(LOWEST, LOW)
        flattest, flat = (patches.power(*each).energy[voters] for each in _FLATTEST)
        levels = flat[:, patches.band(LOWEST, np.inf)].mean(axis=1, keepdims=True)
        counts = patches.power(*_FLATTEST[1]).weight[voters]
        flattest, flat = (
            np.average(each / levels, 0, counts) * np.average(levels[:, 0], 0, counts)
            for each in (flattest, flat)
        )
        self.unevenness = flat[self._middle].mean() / flattest[self._middle].mean()
        # The flat patches are twice as many. They steady the estimate, less what detail they add.
        power = (flattest + 2 * flat / np.where(patches.radius < LOW, self.unevenness, 1)) / 3
        self.power = np.where(patches.radius < LOWEST, flattest, power).clip(TINY**2 * levels.min())

    @classmethod
    def of(cls, patches: Patches, step: float) -> "_Whitest | None":
        """Return None if the whitest ranges are uneven, which means that they hold detail."""
        (flattest, _, _), (flat, _, count) = (patches.power(*each) for each in _FLATTEST)
        middle, high = patches.band(LOWEST, LOW), patches.band(HIGH, np.inf)
        noisy = flattest[:, patches.oblique].mean(axis=1) > 2 * step**2 / 12  # not just rounding
        noisy &= (flattest[:, high].mean(axis=1) > 0) & (flattest[:, middle].mean(axis=1) > 0)
        if not noisy.any():
            return None
        flattest, flat, both = flattest[noisy], flat[noisy], (flattest + flat)[noisy]
        colour = both[:, middle].mean(axis=1) / both[:, high].mean(axis=1)
        # The least colour that a fair part of the image shows, and not one small range by chance.
        least = np.quantile(
            colour, SIMILAR_RATIO * NEGLIGIBLE, weights=count[noisy], method="inverted_cdf"
        )
        unevenness = flat[:, middle].mean(axis=1) / flattest[:, middle].mean(axis=1)
        margin = 1 + Z_SIGNIFICANT * np.sqrt(4 / (count[noisy] * middle.sum()))
        voters = np.flatnonzero(noisy)[
            (colour <= SIMILAR_RATIO * least) & (unevenness < SIMILAR_RATIO * margin)
        ]
        if count[voters].sum() < max(SIMILAR_RATIO * NEGLIGIBLE * count.sum(), MIN_SAMPLES):
            return None
        found = cls(patches, voters)
        return found if found.unevenness < SIMILAR_RATIO else None

    def _mean(self, lo: float, hi: float) -> float:
        return float(self.power[self.patches.band(lo, hi)].mean())

    @functools.cached_property
    def profiles(self) -> list[np.ndarray]:
        """The power along each axis where the others' frequencies are high, or ones if level."""
        power, found = self.power.reshape(self.patches.shape), []
        high = [slice(int(HIGH * end), end) for end in power.shape // self.patches.stretch]
        for axis, side in enumerate(self.patches.shape):
            face = power[(*high[:axis], slice(None), *high[axis + 1 :])]
            profile = np.moveaxis(face, axis, 0).reshape(side, -1).mean(axis=1)
            found.append(profile if _fall(profile) > SAME_RATIO else np.ones(side))
        return found

    @functools.cached_property
    def lone_axis(self) -> int | None:
        """The axis along which the noise is correlated, if it is white along every other."""
        patches, falls = self.patches, np.log([_fall(profile) for profile in self.profiles])
        axis = int(np.argmax(falls))
        if 2 * (falls.sum() - falls[axis]) >= falls[axis]:
            return None
        # Where that axis has its power, detail would make the others fall.
        others = np.delete(patches.frequencies, axis, 0)
        others = others[others.any(axis=1)].min(axis=0)
        strong = patches.oblique & (patches.frequencies[axis] <= 1 / 2)
        lower, upper = (
            self.power[strong & (others > lo) & (others <= hi)]
            for lo, hi in ((LOWEST, LOW + NEGLIGIBLE), (LOW + NEGLIGIBLE, 1))
        )
        return (
            axis
            if lower.size and upper.size and lower.mean() < SIMILAR_RATIO * upper.mean()
            else None
        )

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
        return bool(np.mean((self.power / self.product)[self._middle]) < SIMILAR_RATIO)

    @property
    def is_exact_product(self) -> bool:
        """Whether the product matches the power at each frequency beyond the lowest."""
        misfit = np.log(self.power / self.product)[self.patches.band(2 * LOWEST, np.inf)]
        return bool(np.exp(np.sqrt(np.mean(misfit**2))) < SAME_RATIO)

    @property
    def deep(self) -> bool:
        highest = np.quantile(self.patches.radius, 1 - NEGLIGIBLE)
        return self._mean(LOWEST, LOW) > _DEEP * self._mean(highest, np.inf)

    @property
    def rises(self) -> bool:
        """Whether the lowest frequencies are not the strongest, as under CT's ramp filter."""
        return SAME_RATIO * self._mean(0, LOWEST) < self._mean(LOWEST, LOW)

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
        return float(between / self._mean(0, LOWEST))

    @functools.cached_property
    def rings(self) -> np.ndarray:
        """The power in five equally wide rings, from the lowest frequencies to Nyquist's."""
        return np.array([self._mean(*ends) for ends in pairwise(np.linspace(LOWEST, 1, 6))])

    @property
    def falls(self) -> np.ndarray:
        return self.rings[:-1] / self.rings[1:]

    @property
    def has_shoulder(self) -> bool:
        """Whether the power falls steeply, then slowly, and then faster again.

        A filter's falls ever faster. So the shoulder is the noise, and the subject stands on it.
        """
        first, second, *later = self.falls
        return bool(first > max(_STEEP, SAME_RATIO * second) and max(later) > SAME_RATIO * second)

    def under_shoulder(self) -> Spectrum:
        power = np.minimum(without_slopes(self.patches, self.power), SIMILAR_RATIO * self.rings[1])
        return Spectrum(self.patches, power / power.mean())

    def lengthened(
        self, y: np.ndarray, live: np.ndarray, step: float, axes: np.ndarray
    ) -> "_Whitest":
        """Return the same for patches that hold the correlation along the `axes`, a mask."""
        steep, sides = axes & oversampled(self.patches, self.power), self.patches.shape
        stretch = self.patches.stretch * (1 + steep)
        if not steep.any() or math.prod(longer := sides * (1 + steep)) > LARGEST_PATCH:
            return self
        patches = Patches.of(y, live, sides // self.patches.stretch, stretch)
        if patches is None or (patches.shape != longer).any():
            return self
        if (again := _Whitest.of(patches, step)) is None:
            return self
        # Only an enlargement, which is a product, is correlated over more than a few pixels.
        return again.lengthened(y, live, step, axes) if again.is_exact_product else again

    def spectrum(self, model: np.ndarray | None) -> Spectrum:
        """Return the spectrum of the `model`, unless it claims more power than is seen.

        What is seen at the lowest frequencies is partly the subject, so it is bounded by a
        continuation of the frequencies above them.
        """
        power, lowest = without_slopes(self.patches, self.power), self.patches.radius <= LOWEST
        ring, beyond = self._mean(LOWEST, HIGH - LOWEST), self._mean(HIGH - LOWEST, HIGH)
        power[lowest] = np.minimum(power[lowest], ring * np.clip(ring / beyond, 1, _STEEP))
        power[0] = power[lowest][1:].mean() if lowest[1:].any() else ring
        if model is not None:
            shares = (power / model)[self.patches.oblique]
            if SIMILAR_RATIO * np.mean((power / model)[self._middle]) > np.median(shares):
                power = model
        return Spectrum(self.patches, power / power.mean())


def _fall(profile: np.ndarray) -> float:
    """Return the power in the lower half over that in the top quarter. Stripes are left out."""
    side = len(profile)
    return profile[min(1, side // 4) : (side + 1) // 2].mean() / profile[int(HIGH * side) :].mean()
