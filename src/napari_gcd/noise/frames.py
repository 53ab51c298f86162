"""Measuring noise from the differences between frames, in which a still scene cancels.

A series has the frames along its first axis, and NaN where a pixel is missing.
"""

from typing import NamedTuple

import numpy as np

from napari_gcd.model.scale import MEDIAN_ABS_NORMAL
from napari_gcd.noise import estimation
from napari_gcd.noise.lone_pixels import MIN_SIDE
from napari_gcd.noise.model import Noise
from napari_gcd.noise.power import Correlation
from napari_gcd.noise.smoothing import box_mean
from napari_gcd.noise.tolerances import HARMLESS_RATIO, MIN_SAMPLES, SAME_RATIO, SIMILAR_RATIO

_BRIGHTNESS_SIDE = 9
"""The side of the box that, applied twice, leaves the scene's brightness and none of its detail."""
_SECOND_DIFFERENCE = np.array([1.0, -2.0, 1.0])
_DETAIL_SIDE = 5  # of the box in which detail is measured: a little more than an edge's width
_MEASURED_PIXELS = 2**16  # in the differences at one lag: enough for a variance to 2%


class Verdict(NamedTuple):
    """What the differences between frames say of the noise that was found within the frames."""

    noise: Noise | None = None
    """The noise in the differences, if it should replace the other."""
    noise_alone: np.ndarray | None = None
    """Differences that hold noise alone, if neither they nor a frame tell noise from texture."""
    independent: bool = True
    """False if neighbouring frames have much of their noise in common, as after averaging."""


def compare(crops: list[np.ndarray], within_frames: Noise) -> Verdict:
    """Compare the noise `within_frames` with that between the frames of the series `crops`.

    Noise is as large between distant frames as between neighbours. Motion grows with the lag, and
    so does noise that lasts for several frames.
    """
    brightness, near = _differences(crops, 1)
    if (noise := estimation.estimate(brightness + near)) is None:  # copies, or too few pixels
        return Verdict(independent=not _mostly_copies(crops))
    expected = np.interp(noise.brightness, within_frames.brightness, within_frames.variance)
    ratio = float(np.median(noise.variance / expected))
    same_kind = bool(noise.spectrum.size) == bool(within_frames.spectrum.size)
    if same_kind and 1 / SAME_RATIO < ratio < SAME_RATIO and not within_frames.doubtful:
        return Verdict()
    if not _scene_is_still(crops):
        return Verdict()
    brightness, far = _differences(crops, len(crops[0]) // 2)
    if noise.doubtful:
        steady = np.nanmean(np.square(far)) < SAME_RATIO * np.nanmean(np.square(near))
        return Verdict(noise_alone=near if steady and within_frames.doubtful else None)
    far_noise = estimation.estimate(brightness + far)
    if far_noise is None or far_noise.sigma**2 > SAME_RATIO * noise.sigma**2:
        return Verdict(independent=ratio > 1 / SIMILAR_RATIO)
    return Verdict(noise)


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


def _mostly_copies(crops: list[np.ndarray]) -> bool:
    return np.mean([np.mean(crop[1:] == crop[:-1]) for crop in crops]) > 1 / 2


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


def variance_factors(series: np.ndarray, noise: Noise) -> np.ndarray | None:
    """Return each frame's variance over that of `noise`, or None if one model fits all frames.

    The bands of a spectrum often differ so. The variance is that of the finest detail, in which
    optics leave little of the scene.
    """
    axes = np.flatnonzero(np.array(series.shape[1:]) >= MIN_SIDE)[-2:].tolist()
    taps = [_SECOND_DIFFERENCE if n in axes else np.ones(1) for n in range(series.ndim - 1)]
    spectrum = noise.spectrum if noise.spectrum.size else np.ones([1] * len(taps))
    gain = Correlation(spectrum).filtered_power([row[None] for row in taps]).item()
    ratios = np.full(len(series), np.nan)
    for t, frame in enumerate(series):
        if axes and np.isfinite(frame).any():
            fine, variance = frame, np.interp(_brightness(frame), noise.brightness, noise.variance)
            for axis in axes:
                fine, variance = np.diff(fine, 2, axis), np.delete(variance, [0, -1], axis)
            # A difference of zero comes from clipped pixels.
            if (squares := (fine**2 / variance)[np.abs(fine) > 0]).size >= MIN_SAMPLES**2:
                ratios[t] = np.median(squares) / (gain * MEDIAN_ABS_NORMAL**2)
    if np.count_nonzero(measured := np.isfinite(ratios)) < 2:
        return None
    # What even the quieter frames have beyond the model is the scene's detail.
    quiet, loud = np.quantile(ratios[measured], [1 / 4, 1])
    if loud < HARMLESS_RATIO * ratios[measured].min():
        return None
    return np.where(measured, ratios / max(quiet, 1), 1)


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
    return _correlation(residuals @ residuals.T + np.eye(len(y)))


def _correlation(covariance: np.ndarray) -> np.ndarray:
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
        mixed = np.tensordot(np.linalg.cholesky(_correlation(self.covariance)), white, 1)
        return (sigmas * mixed).astype(np.float32)
