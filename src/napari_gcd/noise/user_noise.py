"""Building the noise model from the user's noise sample, an array that holds noise alone.

The noise sample decides the spectrum, the stripes and the variance at the sample's brightness.
It cannot show shot noise, so the variance's growth with brightness still comes from the image.
"""

import math

import numpy as np

from napari_gcd.noise import blanks, estimation, levels, spectrum, stripes
from napari_gcd.noise.model import Noise
from napari_gcd.noise.patches import Patches, extract_patches
from napari_gcd.noise.tolerances import HARMLESS_RATIO, MIN_SAMPLES, SAME_RATIO, TINY, Z_SIGNIFICANT

_NO_NOISE_MESSAGE = (
    "noise holds no noise that can be measured: it is constant, missing or too small. "
    "Pass a larger crop of empty background, or dark frames."
)


def estimate(y: np.ndarray, blank_pixels: blanks.Blanks, sample: np.ndarray) -> Noise:
    """Return the noise in `y`, given a `sample` of noise alone with as many axes.

    `y` spans 0 to 1, and `sample` is in the same unit.
    """
    sample_valid = np.isfinite(sample)
    if np.count_nonzero(sample_valid) < 2 * MIN_SAMPLES or not np.ptp(sample[sample_valid]):
        raise ValueError(_NO_NOISE_MESSAGE)
    if not TINY < np.ptp(sample[sample_valid]) < 1 / TINY:
        raise ValueError("noise is on quite another scale than the image. Give it the same unit.")
    sample_mean = float(sample[sample_valid].mean())
    filled = np.where(sample_valid, sample, sample_mean).astype(np.float32)
    relative_power, sample_variance = _spectrum_and_variance(
        filled, sample_valid, np.minimum(sample.shape, y.shape)
    )
    brightness, variance = np.array([sample_mean]), np.array([sample_variance])

    image_valid = np.isfinite(y) & ~blank_pixels.mask
    fill_value = y[image_valid].mean() if image_valid.any() else 0
    image = np.where(image_valid, y, fill_value).astype(np.float32)
    sides = relative_power.shape if relative_power.size else estimation.patch_sides(y.shape)
    patches = Patches.of(image, image_valid, np.array(sides), np.ones(y.ndim, int))
    oversampling, variance_ratio = np.ones(y.ndim, int), 0.0
    if patches and patches.radius.size >= estimation.MIN_PATCH_PIXELS:
        power = (
            relative_power.ravel()
            if relative_power.shape == patches.shape
            else np.ones(patches.radius.size)
        )
        oversampling += spectrum.oversampled_axes(patches, power)
        range_levels = levels.measure(patches, power)
        line = levels.fit_line(range_levels, patches.radius.size)
        brightness, image_variance = estimation.variance_table(
            range_levels, line, patches, float(image.max())
        )
        variance = _anchor_variances(brightness, image_variance, line, sample_mean, sample_variance)
        oblique_variance = sample_variance * power[patches.oblique].mean()
        variance_ratio = oblique_variance / _flat_variance(patches, sample_mean)
    noise = estimation.build_noise(
        image, image_valid, brightness, variance, relative_power, oversampling
    )
    variance_ratio = max(variance_ratio, _unevenness(filled, sample_valid))
    if variance_ratio > HARMLESS_RATIO:
        noise = noise._replace(mismatch=math.sqrt(variance_ratio))
    return noise.with_stripes(stripes.estimate(sample))


def _unevenness(sample: np.ndarray, valid: np.ndarray) -> float:
    """Return the mean variance of the patches of `sample` over their median variance.

    The ratio is about 1 for noise alone, and larger if `sample` includes part of the subject.
    """
    values = extract_patches(sample, valid, estimation.patch_sides(sample.shape))
    if values is None:
        return 1.0
    variances = values.reshape(len(values), -1).var(axis=1)
    return float(variances.mean() / max(np.median(variances), TINY**2))


def _flat_variance(patches: Patches, brightness: float) -> float:
    """Return an upper bound on the variance at `brightness`: the power in the flatter patches."""
    energy, means, _ = patches.power(0.0, 1 / 2)
    order = np.argsort(means)
    variance = np.interp(brightness, means[order], energy[order][:, patches.oblique].mean(axis=1))
    return max(float(variance), TINY**2)


def _spectrum_and_variance(
    sample: np.ndarray, valid: np.ndarray, max_sides: np.ndarray
) -> tuple[np.ndarray, float]:
    """Return the relative power of a patch's coefficients (empty if white), and the variance."""
    white_spectrum, total_variance = np.empty(0), float(sample[valid].var())
    sides = np.minimum(2 * estimation.patch_sides(sample.shape), max_sides)
    while math.prod(sides) * MIN_SAMPLES > np.count_nonzero(valid):
        sides[np.argmax(sides)] //= 2
    patches = Patches.of(sample, valid, sides, np.ones(sample.ndim, int))
    if patches is None or patches.radius.size < estimation.MIN_PATCH_PIXELS:
        return white_spectrum, total_variance
    power = patches.energies.mean(axis=0, dtype=np.float64)
    power = spectrum.without_slopes(patches, power).clip(TINY * power[1:].max())
    power[0] = power[patches.band(0, 0)].mean()
    if not power.all():
        raise ValueError(_NO_NOISE_MESSAGE)
    # The logarithm of a mean of n squares has a variance of 2 / n.
    standard_error = math.sqrt(2 * patches.radius.size / np.count_nonzero(valid))
    oblique_power = power[patches.oblique]
    max_white_spread = math.hypot(SAME_RATIO * standard_error, math.log(SAME_RATIO) / 2)
    if np.std(np.log(oblique_power)) < max_white_spread:
        return white_spectrum, float(oblique_power.mean())
    return (power / power.mean()).reshape(patches.shape), float(power.mean())


def _anchor_variances(
    brightness: np.ndarray,
    image_variance: np.ndarray,
    line: levels.Line,
    sample_mean: float,
    sample_variance: float,
) -> np.ndarray:
    """Return the variance at each `brightness`, on a line through the noise sample's variance.

    The line rises as the image's variance does. The result stays between `sample_variance` and
    `image_variance`, because the noise sample's offset may differ from the image's.
    """
    rise = brightness - sample_mean
    joining_slope = (
        (image_variance.mean() - sample_variance) / rise.mean() if rise.mean() > 0 else line.slope
    )
    if abs(joining_slope - line.slope) <= Z_SIGNIFICANT * line.slope_error:
        slope = max(joining_slope, 0)  # the noise sample agrees with the image, and fixes the line
    else:  # a sample that is quieter than the image's darkest parts lowers the whole line
        darkest_variance = float(line.at(np.minimum(sample_mean, brightness[0])))
        slope = line.slope * sample_variance / max(darkest_variance, sample_variance)
    return np.clip(
        sample_variance + slope * rise,
        np.minimum(sample_variance, image_variance),
        np.maximum(sample_variance, image_variance),
    )
