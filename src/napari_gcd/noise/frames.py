"""Measuring noise from the differences between frames, in which a still scene cancels.

A series has the frames along its first axis, and NaN where a pixel is missing.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy

from napari_gcd.model.scale import MEDIAN_ABS_NORMAL
from napari_gcd.noise import estimation
from napari_gcd.noise.lone_pixels import MIN_SIDE
from napari_gcd.noise.model import Noise
from napari_gcd.noise.power import Correlation
from napari_gcd.noise.smoothing import box_mean
from napari_gcd.noise.tolerances import (
    HARMLESS_RATIO,
    MIN_SAMPLES,
    SAME_RATIO,
    SIMILAR_RATIO,
)

_BRIGHTNESS_SIDE = 9
"""The side of the box that, applied twice, leaves the scene's brightness and none of its detail."""
_SECOND_DIFFERENCE = np.array([1.0, -2.0, 1.0])
_SMALLER_HALF = 0.1427  # the mean of the smaller half of the squares of standard normal values
_DETAIL_SIDE = 5  # of the box in which detail is measured: a little more than an edge's width
_MEASURED_PIXELS = 2**16  # in the differences at one lag: enough for a variance to 2%


class Verdict(NamedTuple):
    """Noise that differences between frames show, and that one frame hides. Both may be None."""

    noise: Noise | None = None
    noise_alone: np.ndarray | None = None
    """Differences that hold noise alone, if neither they nor a frame tell noise from texture."""


def compare(crops: list[np.ndarray], within_frames: Noise) -> Verdict:
    """Look between the frames of the series `crops` for more noise than that `within_frames`.

    Noise is as large between distant frames as between neighbours, and motion grows with the lag.
    """
    if not _scene_is_still(crops):
        return Verdict()
    brightness, near = _differences(crops, 1)
    if (noise := estimation.estimate(brightness + near)) is None:  # copies, or too few pixels
        return Verdict()
    expected = np.interp(noise.brightness, within_frames.brightness, within_frames.variance)
    if np.median(noise.variance / expected) < SAME_RATIO and not within_frames.doubtful:
        return Verdict()
    brightness, far = _differences(crops, len(crops[0]) // 2)
    if noise.doubtful:
        steady = np.nanmean(np.square(far)) < SAME_RATIO * np.nanmean(np.square(near))
        return Verdict(noise_alone=near if steady and within_frames.doubtful else None)
    far_noise = estimation.estimate(brightness + far)
    steady = far_noise is not None and far_noise.sigma**2 < SAME_RATIO * noise.sigma**2
    return Verdict(noise if steady else None)


def _differences(crops: list[np.ndarray], lag: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the brightness of pairs of frames that are `lag` apart, and their differences.

    The differences are scaled to the noise of one frame. A layer of NaN parts the pairs.
    """
    pairs = [(crop, t) for crop in crops for t in range(len(crop) - lag)]
    count = max(len(crops), _MEASURED_PIXELS // crops[0][0].size)
    gap = np.full_like(crops[0][0][:1], np.nan)
    brightness, differences = [gap], [gap]
    for crop, t in (pairs[n] for n in np.unique(np.linspace(0, len(pairs) - 1, count).astype(int))):
        a, b = crop[t], crop[t + lag]
        if np.isfinite(a + b).any() and not np.array_equal(a, b, equal_nan=True):
            brightness += [_brightness(a + b) / 2, gap]
            differences += [(b - a) / 2**0.5, gap]
    inner = slice(1, -1) if len(differences) > 1 else slice(None)
    return np.concatenate(brightness[inner]), np.concatenate(differences[inner])


def _brightness(frame: np.ndarray) -> np.ndarray:
    sides = [_BRIGHTNESS_SIDE if n > 1 else 1 for n in frame.shape]
    filled = np.where(np.isfinite(frame), frame, np.nanmean(frame))
    return box_mean(box_mean(filled, sides), sides)


def _scene_is_still(crops: list[np.ndarray]) -> bool:
    """Say whether the frames have more detail in common than apart.

    If they do not, their differences may be the scene, however like noise they look.
    """
    common = apart = 0.0
    for crop in crops:
        a, b = crop[0], crop[len(crop) // 2]
        if np.isfinite(a + b).any():
            common += np.nansum(np.square(a + b - _brightness(a + b)))
            apart += np.nansum(np.square(a - b - _brightness(a - b)))
    return common > SIMILAR_RATIO * apart


def common_fractions(series: np.ndarray, noise: Noise) -> tuple[float, float]:
    """Return the fractions of the variance of `noise` that near and distant frames have in common.

    A camera's fixed pattern is in both, and the noise of a running average only in the first. What
    is common must be missing from the differences, and must also show in the frames.
    """
    fine = _fine_detail(series, noise)
    power = _power(fine)
    near, far = (_power(fine[lag:] - fine[:-lag]) / 2 for lag in (1, len(series) // 2))
    if not (math.isfinite(power + near + far) and power):
        return 0.0, 0.0
    return max(1 - near / min(power, 1), 0), max(1 - far / min(power, 1), 0)


def variance_factors(series: np.ndarray, noise: Noise) -> np.ndarray | None:
    """Return each frame's variance over that of `noise`, or None if one model fits all frames.

    The bands of a spectrum often differ so.
    """
    ratios, coarse = (
        np.array([_median_power(frame) for frame in _fine_detail(series, noise, step)])
        for step in (1, 2)
    )
    # A frame that was interpolated lacks only its finest noise.
    ratios = np.fmax(ratios, np.minimum(coarse, 1))
    if np.count_nonzero(measured := np.isfinite(ratios)) < 2:
        return None
    # What even the quieter frames have beyond the model is the scene's detail.
    quiet, loud = np.quantile(ratios[measured], [1 / 4, 1])
    if loud < HARMLESS_RATIO * ratios[measured].min():
        return None
    return np.where(measured, ratios / max(quiet, 1), 1)


def _fine_detail(series: np.ndarray, noise: Noise, step: int = 1) -> np.ndarray:
    """Return second differences along two axes of each frame, in sigmas of what `noise` gives.

    Optics leave little of the scene in them. They are taken between sums of `step` pixels.
    """
    axes = np.flatnonzero(np.array(series.shape[1:]) >= MIN_SIDE * step)[-2:].tolist()
    row = np.repeat(_SECOND_DIFFERENCE, step)
    taps = [row if n in axes else np.ones(1) for n in range(series.ndim - 1)]
    spectrum = noise.spectrum if noise.spectrum.size else np.ones([1] * len(taps))
    gain = Correlation(spectrum).filtered_power([row[None] for row in taps]).item()
    fine = series if axes else np.full_like(series, np.nan)
    for axis in axes:
        fine = scipy.ndimage.correlate1d(fine, row, 1 + axis, mode="constant", cval=np.nan)
    sides = [len(row) | 1 for row in taps]
    brightness = np.stack([box_mean(frame, sides) for frame in np.nan_to_num(series)])
    variance = np.interp(brightness, noise.brightness, noise.variance)
    return fine / np.sqrt(gain * np.where(variance > 0, variance, np.nan))


def _median_power(values: np.ndarray) -> float:
    """Return the variance of normal `values` from their median, or NaN if they are too few.

    Zeros come from clipped pixels, and are left out.
    """
    sizes = np.abs(values[np.abs(values) > 0])
    if sizes.size < MIN_SAMPLES**2:
        return math.nan
    return float(np.median(sizes) / MEDIAN_ABS_NORMAL) ** 2


def _power(values: np.ndarray) -> float:
    """Return the variance of normal `values`, from the smaller half, or NaN if they are too few.

    The larger half holds the scene's detail, where it has any.
    """
    squares = np.square(values[np.isfinite(values)])
    if (half := squares.size // 2) < MIN_SAMPLES**2:
        return math.nan
    return float(np.partition(squares, half)[:half].mean()) / _SMALLER_HALF


def colour_correlation(y: np.ndarray, denoised: np.ndarray, sigmas: np.ndarray) -> np.ndarray:
    """Return the matrix of the noise's correlation between the colours of `y`.

    What `denoised` lacks of `y` holds some of the scene too, so only the quarter of the pixels with
    the least detail is used.
    """
    usable = (sigmas > 0).all(axis=0)
    if np.count_nonzero(usable) < MIN_SAMPLES**2:
        return np.eye(len(y))
    grey, sides = denoised.mean(axis=0), [_DETAIL_SIDE] * usable.ndim
    detail = box_mean(np.square(grey - box_mean(grey, sides)), sides)
    flat = usable & (detail <= np.quantile(detail[usable], 1 / 4))
    residuals = ((y - denoised)[:, flat] / sigmas[:, flat]).astype(np.float64)
    return correlation(residuals @ residuals.T + np.eye(len(y)))


def correlation(covariance: np.ndarray) -> np.ndarray:
    return covariance / np.sqrt(np.outer(np.diag(covariance), np.diag(covariance)))


class SeriesNoise(NamedTuple):
    """The noise of a series, with a model for each frame."""

    frames: list[Noise]
    covariance: np.ndarray | None = None
    """The covariance between the frames, up to a factor for each, if they are correlated."""

    @property
    def sigmas(self) -> np.ndarray:
        return np.stack([noise.sigmas for noise in self.frames])

    @property
    def sigma(self) -> float:
        counts = [np.count_nonzero(noise.sigmas) for noise in self.frames]
        return float(np.average([noise.sigma**2 for noise in self.frames], weights=counts) ** 0.5)

    @property
    def photon(self) -> float:
        return max(noise.photon for noise in self.frames)

    def probe(self, y: np.ndarray, amplitude: float) -> np.ndarray:
        """Return noise like that in the series `y`, but `amplitude` times as large."""
        first = self.frames[0]
        if first.photon and all(noise.photon == first.photon for noise in self.frames):
            # The fewer the photons in a call, the larger the fraction of them that it must take.
            return first._replace(sigmas=self.sigmas).probe(y, amplitude)
        probes = np.stack([noise.probe(y[t], amplitude, t) for t, noise in enumerate(self.frames)])
        if self.covariance is None:
            return probes
        sigmas = self.sigmas
        white = probes / np.where(sigmas > 0, sigmas, 1)
        mixed = np.tensordot(np.linalg.cholesky(correlation(self.covariance)), white, 1)
        return (sigmas * mixed).astype(np.float32)
