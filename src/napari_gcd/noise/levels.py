"""Measuring how the noise's variance depends on the brightness.

Detail only adds power, so the flattest patches of each range of brightness give an upper bound on
the variance there. Once its spectrum is divided out, noise is as strong at one frequency as at the
next, and in one patch as in the next. If the power keeps falling towards higher frequencies or
flatter patches, the bound still holds detail, and the fall is extrapolated to its limit.

A detector's variance is a straight line in brightness, so a line is fitted under the ranges'
variances. Each range takes its variance from that line, unless there is good evidence against it.
"""

from typing import NamedTuple

import numpy as np
import scipy

from napari_gcd.noise.patches import LOW, Patches, Power
from napari_gcd.noise.tolerances import (
    HARMLESS_RATIO,
    MAX_STEPS,
    MIN_SAMPLES,
    NEGLIGIBLE,
    SAME_RATIO,
    SIMILAR_RATIO,
    TINY,
    Z_SIGNIFICANT,
    Z_UNLIKELY,
)

_FLATNESS_GROUPS = (0.0, 0.3), (0.3, 0.7), (0.7, 1.0)
"""The flat, the rough and the busy patches of a range, as fractions of their ranking by
flatness."""
_RING_STARTS = 0.45, 0.6, 0.75, 0.89
"""Where each ring of coefficients starts, as a fraction of the coefficients sorted from most detail
to least. The last ring of an 8 x 8 patch holds five, the fewest that give a steady mean."""
_EXPONENTS = np.linspace(1.5, 4, 11)  # the exponents of natural scenes' power laws
_GAUSSIAN_KURTOSIS = 3.0


class Levels(NamedTuple):
    """The noise's measured variance. Each field has an entry for each range of brightness."""

    brightness: np.ndarray
    bound: np.ndarray
    """An upper bound on the variance: the power at the frequencies that hold least detail."""
    error: np.ndarray
    """The standard error of `bound`."""
    detail: np.ndarray
    """How much of `bound` may be detail."""
    flat: np.ndarray
    """Whether even the low frequencies of the measured patches hold more noise than detail."""


class Line(NamedTuple):
    """The variance as a straight line in brightness."""

    intercept: float
    slope: float
    slope_error: float

    def at(self, brightness: np.ndarray) -> np.ndarray:
        return np.maximum(self.intercept + self.slope * brightness, 0)


def measure(patches: Patches, spectrum: np.ndarray) -> Levels:
    """Measure the variance in each range of brightness.

    `spectrum` is the noise's relative power at each coefficient.
    """
    order = _order_by_detail(patches, spectrum)
    starts = np.unique(np.multiply(_RING_STARTS, len(order)).astype(int))
    low_band, *rings = np.split(order, starts[starts > 0]) if len(order) > 2 else (order, order)
    powers = (patches.power(*group) for group in _FLATNESS_GROUPS)
    whitened = (map(Power, p.energy / spectrum, p.brightness, p.weight) for p in powers)
    white, darkest = not np.ptp(spectrum), float(patches.means.min())
    filtered = spectrum.min() < NEGLIGIBLE
    entries = [
        _measure_range(group, low_band, rings, darkest, white=white, filtered=filtered)
        for group in zip(*whitened, strict=True)
    ]
    levels = Levels(*map(np.array, zip(*entries, strict=True)))
    levels = _count_spots_as_detail(levels, patches, spectrum)
    order = np.argsort(levels.brightness)
    levels = Levels(*(field[order] for field in levels))
    if not white or levels.flat.any():
        return levels
    # Aliasing flattens a power law a little, so the fraction is raised.
    power_law_fraction = min(SAME_RATIO * _power_law_fraction(patches), 1)
    return levels._replace(detail=np.maximum(levels.detail, power_law_fraction * levels.bound))


def _count_spots_as_detail(levels: Levels, patches: Patches, spectrum: np.ndarray) -> Levels:
    """Return `levels` with narrow spots counted as detail.

    A spot as narrow as a pixel has nearly the spectrum of noise, but has its power in one place,
    which raises the kurtosis. An amplified photon also raises the kurtosis, but its spectrum is
    flat, whereas a spot's falls a little.
    """
    if not levels.flat.any():
        return levels
    kurtosis = patches.kurtosis().clip(_GAUSSIAN_KURTOSIS)
    energy = patches.power(*_FLATNESS_GROUPS[0]).energy / spectrum
    high_energy, highest_energy = (
        energy[:, patches.band(*band)].mean(1) for band in ((LOW, 1), (1, np.inf))
    )
    peaked = kurtosis > HARMLESS_RATIO * kurtosis[levels.flat].min()
    spotted = levels.flat & peaked & (high_energy > SAME_RATIO * highest_energy)
    detail = np.maximum(levels.detail, spotted * levels.bound * (1 - _GAUSSIAN_KURTOSIS / kurtosis))
    return levels._replace(flat=levels.flat & ~spotted, detail=detail)


def _power_law_fraction(patches: Patches) -> float:
    """Return the fraction of the highest frequencies' power that continues a power law.

    Such detail, as in clouds, falls too slowly to show in one range of brightness, so all ranges
    are pooled. The answer is 0 unless a power law plus white noise fits closely.
    """
    energy, _, count = patches.power(*_FLATNESS_GROUPS[0])
    order = np.flatnonzero(patches.oblique)[np.argsort(patches.radius[patches.oblique])]
    rings = np.array_split(order, 2 * len(_RING_STARTS))[1:]
    if len(order) < MIN_SAMPLES:
        return 0.0
    power = np.array([(count @ energy)[ring].mean() for ring in rings])
    if not power.all():
        return 0.0
    fits = []
    for exponent in _EXPONENTS:
        law = np.array([np.mean(patches.radius[ring] ** -exponent) for ring in rings])
        terms = np.c_[np.ones(len(law)), law / law[-1]] * (power[-1] / power)[:, None]
        (floor, _), misfit = scipy.optimize.nnls(terms, np.ones(len(law)))
        fits.append((misfit / np.sqrt(len(law)), 1 - floor))
    misfit, fraction = min(fits)
    return max(fraction, 0.0) if misfit < NEGLIGIBLE / 2 else 0.0


def _order_by_detail(patches: Patches, spectrum: np.ndarray) -> np.ndarray:
    """Return the indices of the coefficients that hold noise, from most detail to least.

    The busiest patches show which coefficients hold this subject's detail. Among the coefficients
    with little of it, detail is taken to fall as the cube of the frequency, as in natural images.
    """
    busy = patches.power(*_FLATNESS_GROUPS[-1])
    usable = np.flatnonzero(
        patches.oblique & (spectrum > NEGLIGIBLE * spectrum[patches.oblique].mean())
    )
    observed = (busy.weight @ busy.energy / spectrum)[usable]
    sines = np.sin(np.pi / 2 * patches.indices[:, usable] / np.c_[list(patches.shape)])
    expected = np.linalg.norm(sines, axis=0) ** -3 / spectrum[usable]
    observed = np.maximum(observed, HARMLESS_RATIO * np.quantile(observed, 0.25))
    return usable[np.lexsort((-expected, -observed))]


def _measure_range(
    powers: tuple[Power, ...],
    low_band: np.ndarray,
    rings: list[np.ndarray],
    darkest: float,
    *,
    white: bool,
    filtered: bool,
) -> tuple[float, float, float, float, bool]:
    """Return one entry of `Levels`, given the range's flat, rough and busy patches.

    `low_band` and `rings` index the coefficients, from most detail to least. `darkest` is the
    brightness of the sample's darkest patch. `white` says that the noise's spectrum is flat, and
    `filtered` that it is nearly empty at some frequencies.
    """
    flat, rough, _ = powers
    # The measured band starts as the last ring, and takes in each earlier ring that is no stronger.
    *unmerged_rings, band = rings
    while unmerged_rings and not _exceeds(flat, unmerged_rings[-1], flat, band):
        band = np.r_[band, unmerged_rings.pop()]
    bound, error = _band_mean(flat, band)
    is_flat = _band_mean(flat, low_band)[0] <= HARMLESS_RATIO * bound

    # Where photons are few, the flattest patches are also those whose noise is weak by chance. So
    # rougher patches are averaged in, as long as they agree with the flat ones.
    agreeing = [flat]
    for power in () if unmerged_rings else powers[1:]:
        detailed = _band_mean(power, low_band)[0] > SIMILAR_RATIO * _band_mean(power, band)[0]
        if detailed and _exceeds(power, band, flat, band):
            break
        agreeing.append(power)
    if len(agreeing) > 1:
        counts = np.array([power.weight for power in agreeing])
        energy = np.average([power.energy for power in agreeing], 0, counts)
        brightness = np.average([power.brightness for power in agreeing], 0, counts)
        bound, error = _band_mean(Power(energy, brightness, counts.sum()), band)
        return float(brightness), bound, error, 0.0, is_flat

    detail = 0.0
    if white and len(unmerged_rings) == len(rings) - 1 > 1:
        # No two rings have the same power. Aitken's extrapolation follows the fall to its end, as a
        # geometric series in which each step is at most half of the one before.
        falls = -np.diff([*(_band_mean(flat, ring)[0] for ring in unmerged_rings), bound])
        detail = falls[-1] / max(falls[:-1].sum() / max(falls[1:].sum(), falls[-1]) - 1, 1)
    # Rougher patches may have more power from being brighter, or from a camera's noise that changes
    # with the hue. The rest of their excess is detail. It is extrapolated down to patches that have
    # no detail at low frequencies either.
    brightness_ratio = (rough.brightness - darkest) / max(flat.brightness - darkest, 1e-30)
    allowed_ratio = np.clip(brightness_ratio, SIMILAR_RATIO if filtered else 1, HARMLESS_RATIO)
    if _exceeds(rough, band, flat._replace(energy=allowed_ratio * flat.energy), band):
        rough_energy = _band_mean(rough, band)[0]
        flat_detail, rough_detail = (
            max(_band_mean(group, low_band)[0] - bound, 0) for group in (flat, rough)
        )
        excess = rough_energy - allowed_ratio * bound
        detail_step = max(rough_detail - flat_detail, rough_energy - bound)
        detail = max(detail, excess * flat_detail / detail_step)
    # Natural spectra fall ever more slowly, so the extrapolations find too little detail. The
    # estimate is raised, the more so the larger its fraction of the bound.
    detail = min(detail * (1 + detail / (bound or 1)), bound)
    return float(flat.brightness), bound, error, detail, is_flat


def _band_mean(power: Power, band: np.ndarray) -> tuple[float, float]:
    """Return the mean energy in a band, and its standard error if the energy is noise."""
    mean = float(power.energy[band].mean())
    return mean, mean * np.sqrt(2 / (power.weight * band.size))


def _exceeds(power: Power, band: np.ndarray, other: Power, other_band: np.ndarray) -> bool:
    """Say whether `power` in `band` exceeds `other` in `other_band` by more than chance."""
    (high, high_error), (low, low_error) = _band_mean(power, band), _band_mean(other, other_band)
    return high - low > Z_SIGNIFICANT * np.hypot(high_error * low / (high or 1), low_error)


def fit_line(levels: Levels, patch_pixels: int, squares: Patches | None = None) -> Line:
    """Fit a line that does not fall, with little weight on the ranges that stand above it.

    `squares` are patches of 2 x 2 pixels, which fit between edges where no larger patch does. The
    mixed difference of the flattest squares bounds white noise from above, and so can lower the
    line. `patch_pixels` is the size of the patches from which `levels` was measured.
    """
    # The amount of detail is only a guess, and a real detector strays slightly from its line.
    errors = [levels.error, Z_UNLIKELY * levels.detail, NEGLIGIBLE * levels.bound]
    variance_error2, brightness_error2 = np.square(errors).sum(axis=0), levels.bound / patch_pixels
    without_detail = levels.bound - levels.detail
    points = np.array([levels.brightness, without_detail, variance_error2, brightness_error2])
    line = _fit_under_points(*points)
    if squares is None:
        return line
    energy, brightness, count = squares.power(*_FLATNESS_GROUPS[0])
    mixed_energy = energy[:, -1]
    square_points = np.array(
        [brightness, mixed_energy, mixed_energy**2 * (2 / count + NEGLIGIBLE**2), mixed_energy / 4]
    )
    return _fit_under_points(*np.c_[points, square_points[:, mixed_energy < line.at(brightness)]])


def _fit_under_points(
    brightness: np.ndarray,
    variance: np.ndarray,
    variance_error2: np.ndarray,
    brightness_error2: np.ndarray,
) -> Line:
    """Fit a line under the points, by iteratively reweighted least squares.

    `variance_error2` and `brightness_error2` are the squared errors of each point's coordinates.
    """
    # A range with no noise at all is exact, but must not have an infinite weight.
    min_error2 = variance_error2[variance_error2 > 0].min(initial=1.0)
    variance_error2 = np.maximum(variance_error2, min_error2)
    slope, excess = np.ptp(variance) / (np.ptp(brightness) or 1), 0
    for _ in range(MAX_STEPS):
        weights = 1 / (variance_error2 + slope**2 * brightness_error2 + np.square(excess))
        mean_brightness, mean_variance = (
            np.average(a, weights=weights) for a in (brightness, variance)
        )
        leverage = float(weights @ (brightness - mean_brightness) ** 2)
        covariance = weights @ ((brightness - mean_brightness) * variance)
        slope = max(covariance / leverage, 0) if leverage else 0
        excess = np.maximum(variance - mean_variance - slope * (brightness - mean_brightness), 0)
    error = leverage**-0.5 if leverage else np.inf
    # The slope shrinks towards 0 if the ranges are too close in brightness to show it.
    slope *= slope**2 / (slope**2 + error**2)
    return Line(float(mean_variance - slope * mean_brightness), float(slope), error)


def variances(levels: Levels, line: Line) -> np.ndarray:
    """Return the variance in each range: the line's, unless the range plainly shows another."""
    brightness, margin = levels.brightness, Z_SIGNIFICANT * levels.error
    fitted, without_detail = line.at(brightness), levels.bound - levels.detail
    lower_limit = np.where(
        levels.flat,
        without_detail - margin,
        np.minimum(without_detail - margin, HARMLESS_RATIO * fitted),
    )
    lower_limit[levels.bound > HARMLESS_RATIO * without_detail] = 0
    variance = np.clip(fitted, lower_limit, levels.bound + margin)
    # Between flat ranges the variance may stay above the line, as on the hump of a tone curve.
    if (flat := levels.flat).any():
        interpolated = np.interp(brightness, brightness[flat], variance[flat], left=0, right=0)
        return np.maximum(variance, np.minimum(interpolated, without_detail))
    # Where detail is everywhere, a range or two that seem to hold less detail are not believed.
    noise_fractions = without_detail / np.where(levels.bound > 0, levels.bound, 1)
    noise_fraction = np.quantile(noise_fractions, 3 / 4)
    variance = np.minimum(variance, HARMLESS_RATIO * noise_fraction * levels.bound)
    # If nearly all the power was taken for detail, the little that is left may be only the error of
    # that extrapolation, so the variance shrinks towards 0.
    extrapolation_error = Z_UNLIKELY * NEGLIGIBLE * levels.detail
    return variance**3 / (variance**2 + extrapolation_error**2).clip(TINY**8)
