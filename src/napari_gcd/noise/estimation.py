"""Measuring the noise in a sample: its spectrum, its variance by brightness, and its stripes."""

import math

import numpy as np

from napari_gcd.noise import blanks, levels, photons, spectrum, stripes
from napari_gcd.noise.lone_pixels import LEAST_SIDE
from napari_gcd.noise.model import Noise
from napari_gcd.noise.patches import Patches, corners_of
from napari_gcd.noise.smoothing import box_mean
from napari_gcd.noise.spectrum import Spectrum
from napari_gcd.noise.tolerances import HARMLESS_RATIO, NEGLIGIBLE, TINY

_SIDES = {1: (32,), 2: (8, 8), 3: (4, 6, 6)}
"""Of a patch, by the number of axes: small enough to fit between edges."""
LEAST_PIXELS = 8  # a smaller patch has no frequency that is free of a slope


def estimate(
    y: np.ndarray, found: blanks.Blanks | None = None, *, white: bool = False
) -> Noise | None:
    """Return the noise in `y`, or None if too few of its patches are whole and not constant.

    With `white`, no correlation and no stripes are believed.
    """
    found = found or blanks.find(y)
    live = np.isfinite(y) & ~found.mask
    if found.drawn or not live.any():
        return None
    filled = np.where(live, y, y[live].mean()).astype(np.float32)
    if found.dark and found.step and photons.are_counted(filled, live, found.step):
        return photons.noise_of(filled, live, found.step)
    unstretched = np.ones(y.ndim, int)
    patches = Patches.of(filled, live, sides_for(y.shape), unstretched)
    if patches is None or patches.radius.size < LEAST_PIXELS:
        return None
    patches, power, texture = (
        Spectrum.white(patches) if white else _spectrum(filled, live, patches, found)
    )
    measured = levels.measure(patches, power)
    if not measured.bound.any():
        return None
    squares = None
    if not (np.ptp(power) or measured.flat.all()) and y.ndim > 1 < min(patches.shape[-2:]):
        squares = Patches.of(filled, live, np.array([1, 2, 2][-y.ndim :]), unstretched)
    line = levels.line_under(measured, patches.radius.size, squares)
    brightness, variance = table(measured, line, patches, float(filled.max()))
    shape = power.reshape(patches.shape) if np.ptp(power) else np.empty(0)
    noise = mapped(filled, live, brightness, variance, shape, patches.stretch)
    hidden = measured.bound > HARMLESS_RATIO * levels.variances(measured, line)
    mostly = 2 * np.count_nonzero(hidden) > np.count_nonzero(measured.bound)
    if texture or (mostly and not measured.flat[measured.bound > 0].any()):
        return noise._replace(doubtful=True)
    return noise if white else noise.with_stripes(stripes.estimate(np.where(live, y, np.nan)))


def sides_for(shape: tuple[int, ...]) -> np.ndarray:
    """Return the sides of a patch. It does not cross an axis as short as those of colours."""
    crossed = np.array(shape) >= LEAST_SIDE
    if crossed.sum() < 2:
        return np.array(_SIDES[len(shape)])
    sides = np.ones(len(shape), int)
    sides[crossed] = _SIDES[int(crossed.sum())]
    return sides


def table(
    measured: levels.Levels, line: levels.Line, patches: Patches, top: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return ascending brightnesses, from the darkest patch to `top`, and the variance at each."""
    brightness, variance = measured.brightness, levels.variances(measured, line)
    ends = np.array([patches.means.min(), top])
    first, last = variance[[0, -1]] + line.slope * (ends - brightness[[0, -1]])
    brightness = np.r_[ends[0], brightness, ends[1]]
    variance = np.r_[max(first, variance[0] / 2), variance, last]
    variance = variance.clip(TINY * measured.bound.max() or TINY**2)
    least = np.maximum(NEGLIGIBLE * np.sqrt(variance), TINY * np.ptp(brightness))
    groups = np.cumsum(np.diff(brightness, prepend=brightness[0]) > least)
    sizes = np.bincount(groups)
    return np.bincount(groups, brightness) / sizes, np.bincount(groups, variance) / sizes


def mapped(
    y: np.ndarray,
    live: np.ndarray,
    brightness: np.ndarray,
    variance: np.ndarray,
    shape: np.ndarray,
    stretch: np.ndarray,
) -> Noise:
    """Return the noise with this table and the spectrum `shape`, and its sigma at each pixel."""
    local = box_mean(y, 2 * stretch + 1)
    if not shape.size:
        # With half of a pixel's own value, SURE also allows for the skewness of shot noise.
        local = (local + y) / 2
    sigmas = np.sqrt(np.interp(local, brightness, variance), dtype=np.float32)
    return Noise(brightness, variance, np.where(live, sigmas, 0), shape, stretch)


def _spectrum(y: np.ndarray, live: np.ndarray, patches: Patches, found: blanks.Blanks) -> Spectrum:
    """Return the spectrum, read where nothing is clipped if that is most of the image.

    Clipping whitens noise.
    """
    sides, whole, unclipped = np.array(patches.shape), live & ~found.clipped, None
    if found.clipped.any():
        left, every = (np.count_nonzero(corners_of(mask, patches.shape)) for mask in (whole, live))
        unclipped = Patches.of(y, whole, sides, patches.stretch) if 2 * left > every else None
    if unclipped is None or unclipped.shape != patches.shape:
        return spectrum.estimate(y, live, patches, found.step)
    shape = spectrum.estimate(y, whole, unclipped, found.step)
    if math.prod(shape.patches.stretch) > 1:
        patches = Patches.of(y, live, sides, shape.patches.stretch) or shape.patches
    return shape._replace(
        patches=patches if patches.shape == shape.patches.shape else shape.patches
    )
