"""The noise model from an array that holds noise alone, which the user gives.

The array has the last word on the spectrum, the stripes and the variance at its own brightness.
It cannot show shot noise, so the variance's growth with brightness still comes from the image.
"""

import math

import numpy as np

from napari_gcd.noise import blanks, estimation, levels, spectrum, stripes
from napari_gcd.noise.model import Noise
from napari_gcd.noise.patches import Patches, cut
from napari_gcd.noise.tolerances import HARMLESS_RATIO, MIN_SAMPLES, SAME_RATIO, TINY, Z_SIGNIFICANT

_NO_NOISE = (
    "noise holds no noise that can be measured: it is constant, missing or too small. "
    "Pass a larger crop of empty background, or dark frames."
)


def estimate(y: np.ndarray, found: blanks.Blanks, sample: np.ndarray) -> Noise:
    """Return the noise in `y`, which spans 0 to 1, given a `sample` of it with as many axes."""
    known = np.isfinite(sample)
    if np.count_nonzero(known) < 2 * MIN_SAMPLES or not np.ptp(sample[known]):
        raise ValueError(_NO_NOISE)
    if not TINY < np.ptp(sample[known]) < 1 / TINY:
        raise ValueError("noise is on quite another scale than the image. Give it the same unit.")
    ground = float(sample[known].mean())
    filled = np.where(known, sample, ground).astype(np.float32)
    shape, level = _spectrum(filled, known, np.minimum(sample.shape, y.shape))
    brightness, variance = np.array([ground]), np.array([level])

    live = np.isfinite(y) & ~found.mask
    image = np.where(live, y, y[live].mean() if live.any() else 0).astype(np.float32)
    sides = shape.shape if shape.size else estimation.sides_for(y.shape)
    patches = Patches.of(image, live, np.array(sides), np.ones(y.ndim, int))
    stretch, excess = np.ones(y.ndim, int), 0.0
    if patches and patches.radius.size >= estimation.LEAST_PIXELS:
        power = shape.ravel() if shape.shape == patches.shape else np.ones(patches.radius.size)
        stretch += spectrum.oversampled(patches, power)
        measured = levels.measure(patches, power)
        line = levels.line_under(measured, patches.radius.size)
        brightness, own = estimation.table(measured, line, patches, float(image.max()))
        variance = _anchored(brightness, own, line, ground, level)
        excess = level * power[patches.oblique].mean() / _flat_variance(patches, ground)
    noise = estimation.mapped(image, live, brightness, variance, shape, stretch)
    if (excess := max(excess, _unevenness(filled, known))) > HARMLESS_RATIO:
        noise = noise._replace(mismatch=math.sqrt(excess))
    return noise.with_stripes(stripes.estimate(sample))


def _unevenness(sample: np.ndarray, known: np.ndarray) -> float:
    """Return the mean variance of the patches of `sample` over their median. Noise alone gives 1."""
    values = cut(sample, known, estimation.sides_for(sample.shape))
    if values is None:
        return 1.0
    variances = values.reshape(len(values), -1).var(axis=1)
    return float(variances.mean() / max(np.median(variances), TINY**2))


def _flat_variance(patches: Patches, brightness: float) -> float:
    """Return the power in the image's flatter patches of that `brightness`. Noise has no more."""
    energy, means, _ = patches.power(0.0, 1 / 2)
    order = np.argsort(means)
    found = np.interp(brightness, means[order], energy[order][:, patches.oblique].mean(axis=1))
    return max(float(found), TINY**2)


def _spectrum(sample: np.ndarray, known: np.ndarray, room: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the relative power in a patch, which is empty if white, and the variance."""
    white = np.empty(0), float(sample[known].var())
    sides = np.minimum(2 * estimation.sides_for(sample.shape), room)
    while math.prod(sides) * MIN_SAMPLES > np.count_nonzero(known):
        sides[np.argmax(sides)] //= 2
    patches = Patches.of(sample, known, sides, np.ones(sample.ndim, int))
    if patches is None or patches.radius.size < estimation.LEAST_PIXELS:
        return white
    power = patches.energies.mean(axis=0, dtype=np.float64)
    power = spectrum.without_slopes(patches, power).clip(TINY * power[1:].max())
    power[0] = power[patches.band(0, 0)].mean()
    if not power.all():
        raise ValueError(_NO_NOISE)
    # The logarithm of a mean of n squares has a variance of 2 / n.
    chance = math.sqrt(2 * patches.radius.size / np.count_nonzero(known))
    oblique = power[patches.oblique]
    if np.std(np.log(oblique)) < math.hypot(SAME_RATIO * chance, math.log(SAME_RATIO) / 2):
        return white[0], float(oblique.mean())
    return (power / power.mean()).reshape(patches.shape), float(power.mean())


def _anchored(
    brightness: np.ndarray, own: np.ndarray, line: levels.Line, ground: float, level: float
) -> np.ndarray:
    """Return variances that are `level` at the brightness `ground`, and grow as the image's do.

    They stay between `level` and the image's `own`, as the sample may have another offset.
    """
    rise = brightness - ground
    joining = (own.mean() - level) / rise.mean() if rise.mean() > 0 else line.slope
    if abs(joining - line.slope) <= Z_SIGNIFICANT * line.slope_error:
        slope = max(joining, 0)  # the sample agrees with the image, and fixes the line
    else:  # a sample that is quieter than the image's darkest parts lowers the whole line
        darkest = float(line.at(np.minimum(ground, brightness[0])))
        slope = line.slope * level / max(darkest, level)
    return np.clip(level + slope * rise, np.minimum(level, own), np.maximum(level, own))
