"""Whether the highest frequencies hold a floor of white noise, under whatever else is there.

Optics leave those frequencies empty, and so does any filter that correlates noise. A floor in them
is a detector's noise that no filter has touched, and all that stands above it is the subject.
"""

import numpy as np
import scipy

from napari_gcd.noise.patches import cut
from napari_gcd.noise.tolerances import MIN_BITS, SAME_RATIO, SIMILAR_RATIO

_SEARCHES = (16, 0.3, 2 / 12), (32, 0.05, 4.0)
"""The side of a patch, the fraction of its frequencies to look at, and the least variance of a
floor there, in squared steps between grey levels. A wide floor shows between edges, and must exceed
rounding. A narrow one needs long patches, and must exceed the two steps that compression leaves."""


def has_floor(y: np.ndarray, live: np.ndarray, step: float) -> bool:
    """Say whether `y`, which is rounded to multiples of `step`, has a detector's white floor."""
    plane = np.sort(np.argsort(np.minimum(y.shape, _SEARCHES[-1][0]), kind="stable")[-2:])
    for side, fraction, rounding in _SEARCHES:
        sides = np.where(np.isin(np.arange(y.ndim), plane), side, 1)
        if (values := cut(y, live, sides)) is None:
            continue
        values = values.reshape(len(values), *np.take(values.shape[1:], plane))
        brightness, energy = _highest(values, fraction)
        total = energy.mean(axis=1)
        if np.median(total) <= rounding * step**2:
            continue
        relative, shot = _relative_to_line(brightness, total)
        # Shot noise in half of the patches is evidence enough. A steady floor must be in most.
        quantiles = 0.1, 0.5 if shot else 0.9
        low, high = np.quantile(relative, quantiles)
        quiet = (relative <= high) & (total > 0)
        rings = np.array_split((energy[quiet] / total[quiet, None]).mean(axis=0), 3)
        outer, middle, inner = (ring.mean() for ring in rings)
        if (
            outer > SAME_RATIO * middle or middle > SAME_RATIO * inner
        ):  # a side lobe, which no subject has
            return False
        # A picture that was once rounded keeps a floor of up to half a grey level.
        rounded = np.median(total) <= (np.ptp(y) / 2**MIN_BITS / 2) ** 2
        if inner < SIMILAR_RATIO * outer and (shot or not rounded):
            white = np.random.default_rng(0).standard_normal(values.shape, np.float32)
            white_low, white_high = np.quantile(
                _highest(white, fraction)[1].mean(axis=1), quantiles
            )
            if high * white_low < SAME_RATIO * low * white_high:  # it is as even as white noise
                return True
    return False


def _highest(values: np.ndarray, fraction: float) -> tuple[np.ndarray, np.ndarray]:
    """Return each patch's brightness, and its energies at the top `fraction` of the frequencies.

    A Hann window keeps the strong low frequencies from leaking there.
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
    """Return `power` over its line in brightness, and whether that rises as shot noise does."""
    thirds = np.array_split(np.argsort(brightness), 3)
    places, medians = (np.array([np.median(a[p]) for p in thirds]) for a in (brightness, power))
    slope = (medians[-1] - medians[0]) / (np.ptp(places) or 1)
    line = medians.mean() + slope * (brightness - places.mean())
    shot = (np.diff(medians) > 0).all() and medians[-1] > SAME_RATIO * medians[0]
    return power / np.maximum(line, medians[medians > 0].min() / 2), bool(shot)
