"""How the noise's variance goes with the brightness.

Detail only adds power, so the flattest patches of each range of brightness give an upper bound on
the variance there. Once its spectrum is divided out, noise is as strong at one frequency as at the
next, and in one patch as in the next. Where the power keeps falling in either sense, the bound
still holds detail, and the fall is followed to its end. A detector's variance is a straight line in
brightness, so a line is fitted under the ranges. A range leaves it only on good evidence.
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

_THIRDS = (0.0, 0.3), (0.3, 0.7), (0.7, 1.0)  # of the patches: the flat, the rough and the busy
_RINGS = 0.45, 0.6, 0.75, 0.89
"""Where each ring of coefficients starts, as a fraction of all, in the order of falling detail.
The last holds five of a patch of 8 x 8, which are the fewest that average well."""
_EXPONENTS = np.linspace(1.5, 4, 11)  # of the power laws that natural scenes follow
_GAUSSIAN_KURTOSIS = 3.0


class Levels(NamedTuple):
    """Each field has an entry for each range of brightness."""

    brightness: np.ndarray
    bound: np.ndarray
    """The variance, if none of the power at the best frequencies is detail."""
    error: np.ndarray
    """The standard error of `bound`."""
    detail: np.ndarray
    """How much of `bound` may be detail."""
    flat: np.ndarray
    """Whether even the low frequencies of the measured patches hold more noise than detail."""


class Line(NamedTuple):
    intercept: float
    slope: float
    slope_error: float

    def at(self, brightness: np.ndarray) -> np.ndarray:
        return np.maximum(self.intercept + self.slope * brightness, 0)


def measure(patches: Patches, spectrum: np.ndarray) -> Levels:
    """Measure each range, for noise with the relative power `spectrum` at each coefficient."""
    order = _by_detail(patches, spectrum)
    starts = np.unique(np.multiply(_RINGS, len(order)).astype(int))
    low, *rings = np.split(order, starts[starts > 0]) if len(order) > 2 else (order, order)
    powers = (patches.power(*each) for each in _THIRDS)
    whitened = (map(Power, p.energy / spectrum, p.brightness, p.weight) for p in powers)
    white, darkest = not np.ptp(spectrum), float(patches.means.min())
    found = [
        _measure_range(each, low, rings, darkest, white=white, filtered=spectrum.min() < NEGLIGIBLE)
        for each in zip(*whitened, strict=True)
    ]
    levels = _without_spots(Levels(*map(np.array, zip(*found, strict=True))), patches, spectrum)
    order = np.argsort(levels.brightness)
    levels = Levels(*(field[order] for field in levels))
    if not white or levels.flat.any():
        return levels
    scale_free = min(SAME_RATIO * _scale_free(patches), 1)  # aliasing flattens a power law a little
    return levels._replace(detail=np.maximum(levels.detail, scale_free * levels.bound))


def _without_spots(levels: Levels, patches: Patches, spectrum: np.ndarray) -> Levels:
    """Return `levels` with narrow spots counted as detail.

    A spot as narrow as a pixel has nearly the spectrum of noise, but has its power in one place.
    So has an amplified photon, whose spectrum does not fall at all.
    """
    if not levels.flat.any():
        return levels
    kurtosis = patches.kurtosis().clip(_GAUSSIAN_KURTOSIS)
    energy = patches.power(*_THIRDS[0]).energy / spectrum
    high, highest = (energy[:, patches.band(*band)].mean(1) for band in ((LOW, 1), (1, np.inf)))
    peaked = kurtosis > HARMLESS_RATIO * kurtosis[levels.flat].min()
    spotted = levels.flat & peaked & (high > SAME_RATIO * highest)
    detail = np.maximum(levels.detail, spotted * levels.bound * (1 - _GAUSSIAN_KURTOSIS / kurtosis))
    return levels._replace(flat=levels.flat & ~spotted, detail=detail)


def _scale_free(patches: Patches) -> float:
    """Return the fraction of the highest frequencies' power that continues a power law.

    Such detail, as in clouds, falls too slowly to show in one range. All together show it. The
    answer is 0 unless a power law on white noise fits closely.
    """
    energy, _, count = patches.power(*_THIRDS[0])
    order = np.flatnonzero(patches.oblique)[np.argsort(patches.radius[patches.oblique])]
    rings = np.array_split(order, 2 * len(_RINGS))[1:]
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


def _by_detail(patches: Patches, spectrum: np.ndarray) -> np.ndarray:
    """Return the coefficients that hold noise, from the one with most detail to that with least.

    The busiest patches show where this subject has its detail. Among the coefficients where they
    show little, detail is taken to fall as the cube of the frequency, as in natural images.
    """
    busy = patches.power(*_THIRDS[-1])
    usable = np.flatnonzero(
        patches.oblique & (spectrum > NEGLIGIBLE * spectrum[patches.oblique].mean())
    )
    seen = (busy.weight @ busy.energy / spectrum)[usable]
    sines = np.sin(np.pi / 2 * patches.indices[:, usable] / np.c_[list(patches.shape)])
    expected = np.linalg.norm(sines, axis=0) ** -3 / spectrum[usable]
    return usable[
        np.lexsort((-expected, -np.maximum(seen, HARMLESS_RATIO * np.quantile(seen, 0.25))))
    ]


def _measure_range(
    powers: tuple[Power, ...],
    low: np.ndarray,
    rings: list[np.ndarray],
    darkest: float,
    *,
    white: bool,
    filtered: bool,
) -> tuple[float, float, float, float, bool]:
    """Return one entry of `Levels`, given the range's flat, rough and busy patches."""
    flat, rough, _ = powers
    *outer, band = rings
    while outer and not _exceeds(flat, outer[-1], flat, band):
        band = np.r_[band, outer.pop()]
    bound, error = _mean(flat, band)
    is_flat = _mean(flat, low)[0] <= HARMLESS_RATIO * bound

    # Where photons are few, the flattest patches are also the quietest. So all that agree count.
    agreeing = [flat]
    for power in () if outer else powers[1:]:
        detailed = _mean(power, low)[0] > SIMILAR_RATIO * _mean(power, band)[0]
        if detailed and _exceeds(power, band, flat, band):
            break
        agreeing.append(power)
    if len(agreeing) > 1:
        counts = np.array([power.weight for power in agreeing])
        energy = np.average([power.energy for power in agreeing], 0, counts)
        brightness = np.average([power.brightness for power in agreeing], 0, counts)
        return (
            float(brightness),
            *_mean(Power(energy, brightness, counts.sum()), band),
            0.0,
            is_flat,
        )

    detail = 0.0
    if white and len(outer) == len(rings) - 1 > 1:
        # No two rings are level: Aitken's extrapolation of a geometric fall, of at least a half.
        falls = -np.diff([*(_mean(flat, ring)[0] for ring in outer), bound])
        detail = falls[-1] / max(falls[:-1].sum() / max(falls[1:].sum(), falls[-1]) - 1, 1)
    # Rougher patches may have more power from being brighter, or from a camera's noise that changes
    # with the hue. The rest is followed down to patches with no detail at low frequencies either.
    brighter = (rough.brightness - darkest) / max(flat.brightness - darkest, 1e-30)
    shot = np.clip(brighter, SIMILAR_RATIO if filtered else 1, HARMLESS_RATIO)
    if _exceeds(rough, band, flat._replace(energy=shot * flat.energy), band):
        rougher = _mean(rough, band)[0]
        left, more = (max(_mean(each, low)[0] - bound, 0) for each in (flat, rough))
        detail = max(detail, (rougher - shot * bound) * left / max(more - left, rougher - bound))
    # Natural spectra fall ever more slowly, so a large fraction is taken to be larger still.
    detail = min(detail * (1 + detail / (bound or 1)), bound)
    return float(flat.brightness), bound, error, detail, is_flat


def _mean(power: Power, band: np.ndarray) -> tuple[float, float]:
    """Return the mean energy in a band, and its standard error if the energy is noise."""
    mean = float(power.energy[band].mean())
    return mean, mean * np.sqrt(2 / (power.weight * band.size))


def _exceeds(power: Power, band: np.ndarray, other: Power, other_band: np.ndarray) -> bool:
    """Say whether the first energy is greater than the second, beyond chance."""
    (high, high_error), (low, low_error) = _mean(power, band), _mean(other, other_band)
    return high - low > Z_SIGNIFICANT * np.hypot(high_error * low / (high or 1), low_error)


def line_under(levels: Levels, size: int, squares: Patches | None = None) -> Line:
    """Fit a line that does not fall, with little weight on the ranges that stand above it.

    `squares` of four pixels fit between edges where no patch does. The twist of the flattest ones
    bounds white noise from above, and so can lower the line. A patch has `size` pixels.
    """
    # Detail is only a guess, and a real detector strays slightly from its line.
    spread = np.square([levels.error, Z_UNLIKELY * levels.detail, NEGLIGIBLE * levels.bound]).sum(
        axis=0
    )
    points = np.array(
        [levels.brightness, levels.bound - levels.detail, spread, levels.bound / size]
    )
    line = _fitted(*points)
    if squares is None:
        return line
    energy, brightness, count = squares.power(*_THIRDS[0])
    twist = energy[:, -1]
    more = np.array([brightness, twist, twist**2 * (2 / count + NEGLIGIBLE**2), twist / 4])
    return _fitted(*np.c_[points, more[:, twist < line.at(brightness)]])


def _fitted(
    brightness: np.ndarray, variance: np.ndarray, spread: np.ndarray, jitter: np.ndarray
) -> Line:
    """Return the line under points whose variance and brightness have these squared errors."""
    # A range with no noise at all is exact, but must not have an infinite weight.
    spread = np.maximum(spread, spread[spread > 0].min(initial=1.0))
    slope, excess = np.ptp(variance) / (np.ptp(brightness) or 1), 0
    for _ in range(MAX_STEPS):
        weights = 1 / (spread + slope**2 * jitter + np.square(excess))
        middle, mean = (np.average(a, weights=weights) for a in (brightness, variance))
        leverage = float(weights @ (brightness - middle) ** 2)
        slope = max(weights @ ((brightness - middle) * variance) / leverage, 0) if leverage else 0
        excess = np.maximum(variance - mean - slope * (brightness - middle), 0)
    error = leverage**-0.5 if leverage else np.inf
    slope *= slope**2 / (slope**2 + error**2)  # towards 0, if the ranges are too close to tell
    return Line(float(mean - slope * middle), float(slope), error)


def variances(levels: Levels, line: Line) -> np.ndarray:
    """Return the variance in each range: the line's, unless the range shows another."""
    brightness, margin = levels.brightness, Z_SIGNIFICANT * levels.error
    fitted, likely = line.at(brightness), levels.bound - levels.detail
    least = np.where(
        levels.flat, likely - margin, np.minimum(likely - margin, HARMLESS_RATIO * fitted)
    )
    least[levels.bound > HARMLESS_RATIO * likely] = 0
    variance = np.clip(fitted, least, levels.bound + margin)
    if (flat := levels.flat).any():  # as on the hump of a camera's tone curve
        between = np.interp(brightness, brightness[flat], variance[flat], left=0, right=0)
        return np.maximum(variance, np.minimum(between, likely))
    # Where detail is everywhere, a range or two that seem to hold less are not believed.
    usual = np.quantile(likely / np.where(levels.bound > 0, levels.bound, 1), 3 / 4)
    variance = np.minimum(variance, HARMLESS_RATIO * usual * levels.bound)
    # The little that is left after so long an extrapolation may be only its error.
    return variance**3 / (variance**2 + (Z_UNLIKELY * NEGLIGIBLE * levels.detail) ** 2).clip(
        TINY**8
    )
