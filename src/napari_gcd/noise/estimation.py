"""Measuring the noise in a sample: its spectrum, its variance by brightness, and its stripes."""

import math

import numpy as np

from napari_gcd.noise import blanks, levels, photons, spectrum, stripes
from napari_gcd.noise.lone_pixels import MIN_SIDE
from napari_gcd.noise.model import Noise
from napari_gcd.noise.patches import Patches, valid_corners
from napari_gcd.noise.smoothing import box_mean
from napari_gcd.noise.spectrum import Spectrum
from napari_gcd.noise.tolerances import HARMLESS_RATIO, NEGLIGIBLE, TINY

_PATCH_SIDES = {1: (32,), 2: (8, 8), 3: (4, 6, 6)}
"""The sides of a patch, by the number of axes. A patch is small enough to fit between edges."""
MIN_PATCH_PIXELS = 8  # a smaller patch has no frequency that is free of a slope


def estimate(
    y: np.ndarray, blank_pixels: blanks.Blanks | None = None, *, white: bool = False
) -> Noise | None:
    """Return the noise in `y`, or None if too few of its patches are valid and not constant.

    With `white`, the noise is taken to have no correlation and no stripes.
    """
    blank_pixels = blank_pixels or blanks.find(y)
    valid = np.isfinite(y) & ~blank_pixels.mask
    if blank_pixels.is_drawing or not valid.any():
        return None
    filled = np.where(valid, y, y[valid].mean()).astype(np.float32)
    if (
        blank_pixels.dark_background
        and blank_pixels.step
        and photons.are_counts(filled, valid, blank_pixels.step)
    ):
        return photons.poisson_noise(filled, valid, blank_pixels.step)
    no_oversampling = np.ones(y.ndim, int)
    patches = Patches.of(filled, valid, patch_sides(y.shape), no_oversampling)
    if patches is None or patches.radius.size < MIN_PATCH_PIXELS:
        return None
    patches, power, texture = (
        Spectrum.white(patches)
        if white
        else _unclipped_spectrum(filled, valid, patches, blank_pixels)
    )
    # Saturated pixels have no noise, and would pull the variance's line flat.
    measurable = valid & ~(blank_pixels.clipped & (y == filled.max()))
    if unsaturated := _majority_patches(filled, valid, measurable, patches):
        patches = unsaturated
    else:
        measurable = valid
    range_levels = levels.measure(patches, power)
    if not range_levels.bound.any():
        return None
    squares = None
    if not (np.ptp(power) or range_levels.flat.all()) and y.ndim > 1 < min(patches.shape[-2:]):
        squares = Patches.of(filled, measurable, np.array([1, 2, 2][-y.ndim :]), no_oversampling)
    line = levels.fit_line(range_levels, patches.radius.size, squares)
    brightness, variance = variance_table(range_levels, line, patches, float(filled.max()))
    relative_power = power.reshape(patches.shape) if np.ptp(power) else np.empty(0)
    noise = build_noise(filled, valid, brightness, variance, relative_power, patches.oversampling)
    hidden_by_detail = range_levels.bound > HARMLESS_RATIO * levels.variances(range_levels, line)
    mostly_hidden = 2 * np.count_nonzero(hidden_by_detail) > np.count_nonzero(range_levels.bound)
    if texture or (mostly_hidden and not range_levels.flat[range_levels.bound > 0].any()):
        return noise._replace(doubtful=True)
    return noise if white else noise.with_stripes(stripes.estimate(np.where(valid, y, np.nan)))


def patch_sides(shape: tuple[int, ...]) -> np.ndarray:
    """Return the sides of a patch for an image of this `shape`.

    A patch does not cross an axis as short as a colour axis, if two longer axes remain.
    """
    crossed = np.array(shape) >= MIN_SIDE
    if crossed.sum() < 2:
        return np.array(_PATCH_SIDES[len(shape)])
    sides = np.ones(len(shape), int)
    sides[crossed] = _PATCH_SIDES[int(crossed.sum())]
    return sides


def variance_table(
    range_levels: levels.Levels, line: levels.Line, patches: Patches, maximum: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return brightnesses from the darkest patch's up to `maximum`, and the variance at each."""
    brightness, variance = range_levels.brightness, levels.variances(range_levels, line)
    ends = np.array([patches.means.min(), maximum])
    first, last = variance[[0, -1]] + line.slope * (ends - brightness[[0, -1]])
    brightness = np.r_[ends[0], brightness, ends[1]]
    variance = np.r_[max(first, variance[0] / 2), variance, last]
    variance = variance.clip(TINY * range_levels.bound.max() or TINY**2)
    min_spacing = np.maximum(NEGLIGIBLE * np.sqrt(variance), TINY * np.ptp(brightness))
    groups = np.cumsum(np.diff(brightness, prepend=brightness[0]) > min_spacing)
    sizes = np.bincount(groups)
    return np.bincount(groups, brightness) / sizes, np.bincount(groups, variance) / sizes


def build_noise(
    y: np.ndarray,
    valid: np.ndarray,
    brightness: np.ndarray,
    variance: np.ndarray,
    relative_power: np.ndarray,
    oversampling: np.ndarray,
) -> Noise:
    """Return the noise model for a table of variances and a spectrum, with each pixel's sigma."""
    local_brightness = box_mean(y, 2 * oversampling + 1)
    if not relative_power.size:
        # If a pixel's own value counts for half, SURE (Stein's unbiased risk estimate) also allows
        # for the skewness of shot noise.
        local_brightness = (local_brightness + y) / 2
    sigmas = np.sqrt(np.interp(local_brightness, brightness, variance), dtype=np.float32)
    return Noise(brightness, variance, np.where(valid, sigmas, 0), relative_power, oversampling)


def _unclipped_spectrum(
    y: np.ndarray, valid: np.ndarray, patches: Patches, blank_pixels: blanks.Blanks
) -> Spectrum:
    """Return the noise's spectrum, from the unclipped patches if those are the majority.

    Clipping whitens noise.
    """
    sides, valid_unclipped = np.array(patches.shape), valid & ~blank_pixels.clipped
    if (unclipped := _majority_patches(y, valid, valid_unclipped, patches)) is None:
        return spectrum.estimate(y, valid, patches, blank_pixels.step)
    noise_spectrum = spectrum.estimate(y, valid_unclipped, unclipped, blank_pixels.step)
    spectrum_patches = noise_spectrum.patches
    if math.prod(spectrum_patches.oversampling) > 1:
        patches = Patches.of(y, valid, sides, spectrum_patches.oversampling) or spectrum_patches
    same_shape = patches.shape == spectrum_patches.shape
    return noise_spectrum._replace(patches=patches if same_shape else spectrum_patches)


def _majority_patches(
    y: np.ndarray, valid: np.ndarray, subset: np.ndarray, patches: Patches
) -> Patches | None:
    """Return patches like `patches` that lie wholly in `subset`, a part of the mask `valid`.

    Return None if `subset` is all of `valid`, or if it holds fewer than half of the patches.
    """
    if np.array_equal(subset, valid):
        return None
    inside, total = (np.count_nonzero(valid_corners(m, patches.shape)) for m in (subset, valid))
    if 2 * inside <= total:
        return None
    fewer = Patches.of(y, subset, patches.shape // patches.oversampling, patches.oversampling)
    return fewer if fewer and fewer.shape == patches.shape else None
