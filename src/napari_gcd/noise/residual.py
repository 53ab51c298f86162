"""A check that does not trust the noise model: what was removed must look like noise.

Noise has a mean of 0 in bright objects and at every brightness, is no stronger at edges than in
flat places of the same brightness, and does not follow the result's Laplacian, as blur does.
"""

import math
from typing import NamedTuple

import numpy as np

from napari_gcd.model.evidence import Residual
from napari_gcd.noise.patches import brightness_ranges
from napari_gcd.noise.smoothing import box_mean
from napari_gcd.noise.tolerances import (
    EXTREME_QUANTILE,
    HARMLESS_RATIO,
    MIN_SAMPLES,
    NEGLIGIBLE,
    Z_CERTAIN,
)

_MAX_EXPLAINED = 0.65
"""The largest fraction of the residual, in root mean square, that the subject may explain. At 0.71
that would be half of the power. Every filter is a little biased, so `benchmarks/constants.py` fits
the value."""
_HARMLESS_DIMMING = 0.02
"""Bright objects may change by this fraction without failing the check, however sure the change
is."""
_MEASURED_PIXELS = 2**15
"""About this many pixels of a large sample are looked at: enough to give each figure to 1%."""


class ProbeResponse(NamedTuple):
    """A probe of noise like the image's, and the change in the result when the probe is added.

    The noise that a filter leaves resembles the noise that it removes. The response shows how much
    of the residual's correlation with the Laplacian is due to that resemblance.
    """

    noise: np.ndarray
    response: np.ndarray


class Trial(NamedTuple):
    """A sample `y` and its result `x`. Pixels that are NaN in either are left out."""

    y: np.ndarray
    x: np.ndarray
    probe_response: ProbeResponse | None = None


def measure(trial: Trial) -> Residual:
    """Return the figures of the residual `y - x`, and whether they are those of noise."""
    y, x, probe_response = trial
    valid = np.isfinite(y) & np.isfinite(x)
    if (count := np.count_nonzero(valid)) < MIN_SAMPLES**2:
        return Residual(float(np.sqrt(np.mean(np.square(y - x)[valid]))) if count else 0.0)
    # The stride is odd, so that the pixels fall in no regular pattern.
    at = np.flatnonzero(valid)[:: count // _MEASURED_PIXELS | 1]
    residual = (y - x).ravel()[at].astype(np.float64)
    if not (removed := math.sqrt(np.mean(residual**2))):
        return Residual(0.0)
    brightness, slope, laplacian = _local_shape(x, valid, at)

    ranges = brightness_ranges(brightness, MIN_SAMPLES**2)
    squared_bias = sum(len(members) * residual[members].mean() ** 2 for members in ranges) / len(at)
    bias = math.sqrt(squared_bias) / removed
    edge_ratio = _edge_ratio(residual, slope, ranges)

    product = float(residual @ laplacian)
    if probe_response is not None:
        response_laplacian = _local_shape(probe_response.response, valid, at)[2]
        removed_probe = np.nan_to_num(probe_response.noise - probe_response.response).ravel()[at]
        product -= float(removed_probe @ response_laplacian)
    blur = product / (np.linalg.norm(residual) * np.linalg.norm(laplacian) or 1)

    # A narrow spot is judged by its sum, with its neighbours. Its peak may lose a little more.
    spot_brightness = brightness - laplacian / (2 * x.ndim + 1)
    change, systematic = _dimming(y.ravel()[at], residual, spot_brightness)
    peak_change, systematic_at_peaks = _dimming(y.ravel()[at], residual, brightness)
    dimming = max(
        systematic * (abs(change) > _HARMLESS_DIMMING),
        systematic_at_peaks * (abs(peak_change) > NEGLIGIBLE),
    )
    passed = max(bias, abs(blur), dimming) <= _MAX_EXPLAINED and edge_ratio <= HARMLESS_RATIO
    return Residual(removed, change, bias, edge_ratio, float(blur), bool(passed))


def _edge_ratio(residual: np.ndarray, slope: np.ndarray, ranges: list[np.ndarray]) -> float:
    """Return the residual's power at edges over its power in flat places.

    Edges are the steepest eighth of each range of brightness, and flat places its flatter half. A
    few faults mislead the mean, and few photons the median, so the lesser of the two ratios counts.
    """
    edges, flats = powers = np.zeros((2, 2))
    for members in ranges:
        squares = np.square(residual[members[np.argsort(slope[members])]])
        groups = squares[-len(members) // 8 :], squares[: len(members) // 2]
        powers += len(members) * np.array([(group.mean(), np.median(group)) for group in groups])
    return float(np.min(edges / flats)) if flats.all() else 1.0


def _dimming(y: np.ndarray, residual: np.ndarray, brightness: np.ndarray) -> tuple[float, float]:
    """Return the bright objects' relative change, and how systematic that change is.

    The second figure is the residual's absolute mean in those objects, over its root mean square.
    """
    background, peak = np.quantile(brightness, [1 / 2, EXTREME_QUANTILE])
    lost = residual[bright := brightness > (background + peak) / 2]
    # An object that is less bright than this may be a bump in the noise.
    if peak - background <= Z_CERTAIN * math.sqrt(np.mean(residual**2)) or not lost.any():
        return 0.0, 0.0
    change = -lost.mean() / (y[bright].mean(dtype=np.float64) - background)
    return float(change), abs(lost.mean()) / math.sqrt(np.mean(lost**2))


def _local_shape(
    x: np.ndarray, valid: np.ndarray, at: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the brightness, the squared slope and minus the Laplacian at the flat indices `at`.

    They are taken over a few pixels, so that noise left in `x` does not decide them.
    """
    smooth = box_mean(np.where(valid, x, x.ravel()[at].mean()), [3] * x.ndim)
    smooth, valid, stride = smooth.ravel(), valid.ravel(), x.size
    brightness = smooth[at].astype(np.float64)
    slope, laplacian, inside = np.zeros(len(at)), np.zeros(len(at)), np.ones(len(at), bool)
    for size in x.shape:
        position = at // (stride := stride // size) % size
        before, after = (
            at + ((position + step).clip(0, size - 1) - position) * stride for step in (-2, 2)
        )
        slope += np.square(smooth[after] - smooth[before])
        laplacian += 2 * brightness - smooth[after] - smooth[before]
        inside &= valid[before] & valid[after]
    return brightness, slope * inside, laplacian * inside
