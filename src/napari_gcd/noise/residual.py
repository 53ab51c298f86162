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
from napari_gcd.noise.tolerances import CERTAIN, ENOUGH, EXTREME, HARMLESS

_EXPLAINED = 0.65
"""The most of the residual, in root mean square, that the subject may explain. At 0.71 it would be
half of the power. Every filter biases a little: `benchmarks/constants.py` fits it."""
_DIMMED = 0.02  # the change in bright objects below which it is no fault, however plain it is
_MOST_PIXELS = 2**15  # that are looked at: enough to give each figure to 1%


class Nudge(NamedTuple):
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
    nudge: Nudge | None = None


def measure(trial: Trial) -> Residual:
    y, x, nudge = trial
    known = np.isfinite(y) & np.isfinite(x)
    if (count := np.count_nonzero(known)) < ENOUGH**2:
        return Residual(float(np.sqrt(np.mean(np.square(y - x)[known]))) if count else 0.0)
    at = np.flatnonzero(known)[:: count // _MOST_PIXELS | 1]  # odd, so in no pattern
    residual = (y - x).ravel()[at].astype(np.float64)
    if not (removed := math.sqrt(np.mean(residual**2))):
        return Residual(0.0)
    brightness, slope, laplacian = _local_shape(x, known, at)

    ranges = by_brightness(brightness, ENOUGH**2)
    bias = (
        math.sqrt(sum(len(own) * residual[own].mean() ** 2 for own in ranges) / len(at)) / removed
    )
    edges = flats = 0.0
    for own in ranges:  # the steepest eighth, and the flatter half
        squares = np.square(residual[own[np.argsort(slope[own])]])
        edges += len(own) * squares[-len(own) // 8 :].mean()
        flats += len(own) * squares[: len(own) // 2].mean()
    edge_ratio = edges / flats if flats else 1.0

    product = float(residual @ laplacian)
    if nudge is not None:
        left = _local_shape(nudge.response, known, at)[2]
        product -= float(np.nan_to_num(nudge.noise - nudge.response).ravel()[at] @ left)
    blur = product / (np.linalg.norm(residual) * np.linalg.norm(laplacian) or 1)

    ground, top = np.quantile(brightness, [1 / 2, EXTREME])
    bright, change, dimming = brightness > (ground + top) / 2, 0.0, 0.0
    # An object that is less bright than this may be a bump of the noise.
    if top - ground > CERTAIN * removed and (lost := residual[bright]).any():
        change = -lost.mean() / np.mean(x.ravel()[at][bright] + lost - ground)
        dimming = abs(lost.mean()) / math.sqrt(np.mean(lost**2)) * (abs(change) > _DIMMED)
    passed = max(bias, abs(blur), dimming) <= _EXPLAINED and edge_ratio <= HARMLESS
    return Residual(removed, float(change), bias, float(edge_ratio), float(blur), bool(passed))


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
