"""A check that does not trust the noise model: what was removed must look like noise.

Noise has a mean of 0 in bright objects and at every brightness, is no stronger at edges than in
flat places of the same brightness, and does not follow the result's Laplacian, as blur does.
"""

import math
from typing import NamedTuple

import numpy as np

from napari_gcd.model.evidence import Residual
from napari_gcd.noise.patches import by_brightness
from napari_gcd.noise.smoothing import box_mean
from napari_gcd.noise.tolerances import (
    EXTREME_QUANTILE,
    HARMLESS_RATIO,
    MIN_SAMPLES,
    NEGLIGIBLE,
    Z_CERTAIN,
)

_EXPLAINED = 0.65
"""The most of the residual, in root mean square, that the subject may explain. At 0.71 it would be
half of the power. Every filter biases a little: `benchmarks/constants.py` fits it."""
_DIMMED = 0.02  # the change in bright objects that is no fault, however plain it is
_MOST_PIXELS = 2**15  # that are looked at: enough to give each figure to 1%


class ProbeResponse(NamedTuple):
    """Noise like the image's, and by how much the result changes when it is added.

    The noise that a filter leaves resembles the noise that it removes. This shows how much of the
    correlation with the Laplacian is due to that.
    """

    noise: np.ndarray
    response: np.ndarray


class Trial(NamedTuple):
    """A sample `y` and its result `x`. Pixels that are NaN in either are left out."""

    y: np.ndarray
    x: np.ndarray
    nudge: ProbeResponse | None = None


def measure(trial: Trial) -> Residual:
    y, x, nudge = trial
    known = np.isfinite(y) & np.isfinite(x)
    if (count := np.count_nonzero(known)) < MIN_SAMPLES**2:
        return Residual(float(np.sqrt(np.mean(np.square(y - x)[known]))) if count else 0.0)
    at = np.flatnonzero(known)[:: count // _MOST_PIXELS | 1]  # odd, so in no pattern
    residual = (y - x).ravel()[at].astype(np.float64)
    if not (removed := math.sqrt(np.mean(residual**2))):
        return Residual(0.0)
    brightness, slope, laplacian = _local_shape(x, known, at)

    ranges = by_brightness(brightness, MIN_SAMPLES**2)
    bias = (
        math.sqrt(sum(len(own) * residual[own].mean() ** 2 for own in ranges) / len(at)) / removed
    )
    edge_ratio = _edge_ratio(residual, slope, ranges)

    product = float(residual @ laplacian)
    if nudge is not None:
        left = _local_shape(nudge.response, known, at)[2]
        product -= float(np.nan_to_num(nudge.noise - nudge.response).ravel()[at] @ left)
    blur = product / (np.linalg.norm(residual) * np.linalg.norm(laplacian) or 1)

    # A narrow spot is judged by its sum, with its neighbours. Its peak may lose a little more.
    change, plain = _dimming(y.ravel()[at], residual, brightness - laplacian / (2 * x.ndim + 1))
    peaks, plain_at_peaks = _dimming(y.ravel()[at], residual, brightness)
    dimming = max(plain * (abs(change) > _DIMMED), plain_at_peaks * (abs(peaks) > NEGLIGIBLE))
    passed = max(bias, abs(blur), dimming) <= _EXPLAINED and edge_ratio <= HARMLESS_RATIO
    return Residual(removed, change, bias, edge_ratio, float(blur), bool(passed))


def _edge_ratio(residual: np.ndarray, slope: np.ndarray, ranges: list[np.ndarray]) -> float:
    """Return the power in the steepest eighth of each range over that in its flatter half.

    A few faults mislead the mean, and few photons the median, so the lesser ratio counts.
    """
    edges, flats = powers = np.zeros((2, 2))
    for own in ranges:
        squares = np.square(residual[own[np.argsort(slope[own])]])
        parts = squares[-len(own) // 8 :], squares[: len(own) // 2]
        powers += len(own) * np.array([(part.mean(), np.median(part)) for part in parts])
    return float(np.min(edges / flats)) if flats.all() else 1.0


def _dimming(y: np.ndarray, residual: np.ndarray, brightness: np.ndarray) -> tuple[float, float]:
    """Return the bright objects' relative change, and its share of what was removed from them."""
    ground, top = np.quantile(brightness, [1 / 2, EXTREME_QUANTILE])
    lost = residual[bright := brightness > (ground + top) / 2]
    # An object that is less bright than this may be a bump of the noise.
    if top - ground <= Z_CERTAIN * math.sqrt(np.mean(residual**2)) or not lost.any():
        return 0.0, 0.0
    change = -lost.mean() / (y[bright].mean(dtype=np.float64) - ground)
    return float(change), abs(lost.mean()) / math.sqrt(np.mean(lost**2))


def _local_shape(
    x: np.ndarray, known: np.ndarray, at: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the brightness, the squared slope and minus the Laplacian at the flat indices `at`.

    They are taken over a few pixels, so that noise left in `x` does not decide them.
    """
    smooth = box_mean(np.where(known, x, x.ravel()[at].mean()), [3] * x.ndim)
    smooth, known, stride = smooth.ravel(), known.ravel(), x.size
    brightness = smooth[at].astype(np.float64)
    slope, laplacian, inside = np.zeros(len(at)), np.zeros(len(at)), np.ones(len(at), bool)
    for size in x.shape:
        place = at // (stride := stride // size) % size
        before, after = (
            at + ((place + step).clip(0, size - 1) - place) * stride for step in (-2, 2)
        )
        slope += np.square(smooth[after] - smooth[before])
        laplacian += 2 * brightness - smooth[after] - smooth[before]
        inside &= known[before] & known[after]
    return brightness, slope * inside, laplacian * inside
