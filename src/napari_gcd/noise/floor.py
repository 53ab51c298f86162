"""Testing whether the highest frequencies hold a floor of white noise.

Optics leave those frequencies empty, and so does any filter that correlates noise. A floor in them
is a detector's noise that no filter has touched, and all power above the floor is the subject's.
"""

import numpy as np
import scipy

from napari_gcd.noise.patches import extract_patches
from napari_gcd.noise.tolerances import MIN_BITS, SAME_RATIO, SIMILAR_RATIO

_SEARCHES = (16, 0.3, 2 / 12), (32, 0.05, 4.0)
"""For each search: the side of a patch, the fraction of its frequencies to look at, and the least
variance of a floor there, in squared steps between grey levels.

A floor over a wide band shows in patches that fit between edges, and must exceed the noise of
rounding. A floor over a narrow band needs long patches, and must exceed the error of two steps that
compression leaves.
"""


def has_floor(y: np.ndarray, valid: np.ndarray, step: float) -> bool:
    """Say whether `y`, which is rounded to multiples of `step`, has a detector's white floor."""
    plane = np.sort(np.argsort(np.minimum(y.shape, _SEARCHES[-1][0]), kind="stable")[-2:])
    for side, fraction, min_variance in _SEARCHES:
        sides = np.where(np.isin(np.arange(y.ndim), plane), side, 1)
        if (values := extract_patches(y, valid, sides)) is None:
            continue
        values = values.reshape(len(values), *np.take(values.shape[1:], plane))
        brightness, energy = _high_frequency_energy(values, fraction)
        total = energy.mean(axis=1)
        if np.median(total) <= min_variance * step**2:
            continue
        relative_power, is_shot_noise = _relative_to_line(brightness, total)
        # Shot noise in half of the patches is evidence enough. A steady floor must be in most.
        quantiles = 0.1, 0.5 if is_shot_noise else 0.9
        low, high = np.quantile(relative_power, quantiles)
        quiet = (relative_power <= high) & (total > 0)
        rings = np.array_split((energy[quiet] / total[quiet, None]).mean(axis=0), 3)
        outer, middle, inner = (ring.mean() for ring in rings)
        # Power that rises with frequency is a filter's side lobe, which no subject has.
        if outer > SAME_RATIO * middle or middle > SAME_RATIO * inner:
            return False
        # An image that was once rounded keeps a floor of up to half a grey level.
        may_be_rounding = np.median(total) <= (np.ptp(y) / 2**MIN_BITS / 2) ** 2
        if inner < SIMILAR_RATIO * outer and (is_shot_noise or not may_be_rounding):
            white = np.random.default_rng(0).standard_normal(values.shape, np.float32)
            white_low, white_high = np.quantile(
                _high_frequency_energy(white, fraction)[1].mean(axis=1), quantiles
            )
            # The power varies between the patches no more than that of white noise does.
            if high * white_low < SAME_RATIO * low * white_high:
                return True
    return False


def _high_frequency_energy(values: np.ndarray, fraction: float) -> tuple[np.ndarray, np.ndarray]:
    """Return each patch's brightness, and its energies at the top `fraction` of frequencies.

    A Hann window keeps the strong low frequencies from leaking into the high ones.
    """
    shape = values.shape[1:]
    window = np.outer(*(np.hanning(n + 2)[1:-1] for n in shape)).astype(np.float32)
    window /= np.linalg.norm(window)
    brightness = np.einsum("pij,ij->p", values, window**2)
    spectra = scipy.fft.rfft2((values - brightness[:, None, None]) * window)
    radius = np.hypot(np.fft.fftfreq(shape[0])[:, None], np.fft.rfftfreq(shape[1])).ravel()
    highest = np.argsort(-radius, kind="stable")[: max(3, int(fraction * radius.size))]
    return brightness, np.abs(spectra.reshape(len(values), -1)[:, highest]) ** 2


def _relative_to_line(brightness: np.ndarray, power: np.ndarray) -> tuple[np.ndarray, bool]:
    """Return `power` divided by a line in `brightness`, and whether it rises like shot noise."""
    thirds = np.array_split(np.argsort(brightness), 3)
    median_brightness, median_power = (
        np.array([np.median(a[p]) for p in thirds]) for a in (brightness, power)
    )
    slope = (median_power[-1] - median_power[0]) / (np.ptp(median_brightness) or 1)
    line = median_power.mean() + slope * (brightness - median_brightness.mean())
    rises = (np.diff(median_power) > 0).all()
    is_shot_noise = rises and median_power[-1] > SAME_RATIO * median_power[0]
    return power / np.maximum(line, median_power[median_power > 0].min() / 2), bool(is_shot_noise)
