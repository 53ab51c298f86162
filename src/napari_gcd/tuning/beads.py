"""Turning an image of beads, as people save it, into a point-spread function."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from napari_gcd.model import checks, diffraction
from napari_gcd.model.checks import Array
from napari_gcd.model.kernel_checks import MIN_BEAD_SIDE, is_off_centre, pedestal_of
from napari_gcd.model.psf import KernelPSF
from napari_gcd.model.scale import MEDIAN_ABS_NORMAL
from napari_gcd.noise.tolerances import Z_CERTAIN, Z_SIGNIFICANT, Z_UNLIKELY

MAX_PIXELS = 2**26  # a larger image would take minutes, and holds more beads than are needed
_MIN_HEIGHT = 0.25  # of the brightest bead. A PSF's rings, and a bead out of focus, are fainter
_MIN_DISTANCE = 4.0
"""In full widths at half maximum. Beads that are nearer than this spoil each other."""
_CLUMP_RATIO = 1.6  # a spot with this many times the median light is several beads
_NEGATIVE_FRACTION = 0.2  # about half of a background is negative once its mean is subtracted
_HOT_RATIO = 8.0  # no optics make a voxel this many times as bright as most of its neighbours
_SAME_STEP = 0.01  # the relative difference within which two voxel sizes are the same
_SMOOTHING = 1.0  # the width of the Gaussian that tells light from noise, in the file's voxels


class Measured(NamedTuple):
    psf: KernelPSF
    report: str
    """One line on what was done, with the PSF's widths."""


def measure(
    beads: Array, steps: Sequence[float], image_steps: Sequence[float], ndim: int
) -> Measured:
    """Return the PSF that `beads` shows, for an image with `ndim` smoothed axes.

    `steps` and `image_steps` are the voxel sizes of the two in microns, or empty if unknown. An
    array that is already a PSF, on the same voxels, is only scaled to sum to 1.
    """
    if math.prod(beads.shape) > MAX_PIXELS:
        raise ValueError("The image of beads is too large. Crop it around a few beads.")
    y = checks.on_host(checks.real_array("psf", beads[:])).astype(np.float32)
    if y.ndim not in (ndim, ndim + 1) or (y.ndim > ndim != 2) or not np.isfinite(y).all():
        return Measured(KernelPSF.normalised(beads[:]), "")  # the job says what is wrong with it
    done: list[str] = []
    peaks = _peaks(y)
    is_raw = pedestal_of(y) or is_off_centre(y) or _has_noisy_zero(y)
    if max(y.shape) >= MIN_BEAD_SIDE and (is_raw or _are_apart(y, peaks)):
        y, done = _average(y, peaks)
    else:
        y = checks.on_host(beads[:]).astype(np.float64)
    if y.ndim > ndim:
        y, steps = y[len(y) // 2], steps[1:]
        done.append("took the plane of focus")
    if steps and image_steps and not np.allclose(steps, image_steps, rtol=_SAME_STEP, atol=0):
        y = diffraction.trimmed(_resampled(y, np.divide(image_steps, steps)))
        done.append(f"resampled from voxels of {_listed(steps)} to {_listed(image_steps)} µm")
    elif not (steps and image_steps):
        done.append("took its voxels to be the image's")
    widths = _widths(y, np.unravel_index(np.argmax(y), y.shape))
    in_microns = f" ({_listed(widths * image_steps)} µm)" if image_steps else ""
    return Measured(
        KernelPSF.normalised(y),
        f"PSF: {', '.join(done) or 'used as it is'}. Its full widths at half maximum are "
        f"{_listed(widths)} voxels{in_microns}.",
    )


def _background_and_sigma(y: np.ndarray) -> tuple[float, float]:
    """Return the level and the noise where there is no bead."""
    steps = np.abs(np.diff(y, axis=-1)) if y.shape[-1] > 1 else np.zeros(1)
    sigma, rim = float(np.median(steps)) / MEDIAN_ABS_NORMAL / math.sqrt(2), y[..., [0, -1]]
    median = np.quantile(rim, 1 / 2, method="nearest")
    return float(rim[np.abs(rim - median) <= Z_UNLIKELY * sigma].mean()), sigma


def _has_noisy_zero(y: np.ndarray) -> bool:
    """Say whether a background was subtracted, which leaves noise on either side of zero."""
    return bool(np.mean(y < 0) > _NEGATIVE_FRACTION and -y.min() < _MIN_HEIGHT * y.max())


def _are_apart(y: np.ndarray, peaks: np.ndarray) -> bool:
    """Say whether the `peaks` are separate beads, and not the lobes of one PSF."""
    widths = _widths(ndimage.gaussian_filter(y, _SMOOTHING), tuple(peaks[0]))
    pieces = ndimage.label(y > _MIN_HEIGHT * y.max(), np.ones([3] * y.ndim))[1]
    return bool(pieces > 1 and (np.abs(peaks - peaks[0]) / widths).max() >= _MIN_DISTANCE)


def _median_in_plane(y: np.ndarray) -> np.ndarray:
    return ndimage.median_filter(y, [1] * (y.ndim - 2) + [3] * min(y.ndim, 2))


def _peaks(y: np.ndarray) -> np.ndarray:
    """Return the place of each spot that may be a bead, the brightest first."""
    # A median removes hot pixels, unless the only spot is as narrow as they are.
    smooth = ndimage.gaussian_filter(_median_in_plane(y), _SMOOTHING)
    level, sigma = _background_and_sigma(y)
    smooth = smooth if smooth.max() > level + sigma else ndimage.gaussian_filter(y, _SMOOTHING)
    smooth -= level
    top = np.unravel_index(np.argmax(smooth), y.shape)
    size = (2 * np.ceil(_widths(smooth, top)).astype(int) + 1).tolist()
    is_peak = smooth == ndimage.maximum_filter(smooth, size)
    is_peak &= smooth >= max(_MIN_HEIGHT * smooth[top], min(Z_CERTAIN * sigma, smooth[top]))
    labels, count = ndimage.label(is_peak, np.ones([3] * y.ndim))  # a flat top is one peak
    places = np.rint(ndimage.center_of_mass(is_peak, labels, range(1, count + 1))).astype(int)
    places = places.reshape(-1, y.ndim) if count else np.array([top])
    return places[np.argsort(-smooth[tuple(places.T)], kind="stable")]


def _average(y: np.ndarray, peaks: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Return the mean of the sound beads among `peaks`, with no background, and what was done."""
    level, sigma = _background_and_sigma(y)
    y = y - level
    median = _median_in_plane(y)
    y = np.where(y > _HOT_RATIO * (np.abs(median) + sigma), median, y)
    smooth = ndimage.gaussian_filter(y, _SMOOTHING)
    heights = smooth[tuple(peaks.T)]
    if heights[0] <= Z_SIGNIFICANT * sigma:
        raise ValueError("No bead stands out of the noise in the PSF's image. Give a brighter one.")
    widths = _widths(smooth, tuple(peaks[len(peaks) // 2]))
    boxes = (
        map(slice, np.maximum(p - widths, 0).astype(int), (p + widths + 1).astype(int))
        for p in peaks
    )
    cores = [y[tuple(box)] for box in boxes]
    light = np.array([core.sum() for core in cores])
    # Symmetry alone gives a peak at most two equal voxels along each axis.
    saturated = np.array([np.count_nonzero(core == y.max()) > 2**y.ndim for core in cores])
    apart = np.abs(peaks[:, None] - peaks) / widths
    distances = np.where(np.eye(len(peaks)), np.inf, apart[..., -2:].max(axis=-1)).min(axis=1)
    inside = ((peaks >= widths) & (peaks < y.shape - widths) | (np.array(y.shape) == 1)).all(axis=1)
    sound = inside & (distances >= _MIN_DISTANCE) & (light < _CLUMP_RATIO * np.median(light))
    sound &= ~saturated
    if not sound.any():
        raise ValueError(
            "Every bead in the PSF's image is saturated, or touches another or the border. Give "
            "an image with at least one bead that lies alone and is not saturated."
        )
    # A bead's window ends halfway to the nearest other. Beyond that, other beads must do.
    reach = np.maximum(peaks[sound], np.subtract(y.shape, 1) - peaks[sound]).max(axis=0)
    limit = np.median(distances[sound]) * widths[-2:] / 2
    reach[-2:] = np.minimum(reach[-2:], limit)
    offsets = np.indices(2 * reach + 1, np.float32) - reach.reshape(-1, *[1] * y.ndim)
    total, weights = np.zeros((2, *offsets.shape[1:]))
    spline = ndimage.spline_filter(y, output=np.float32)
    for peak, height, distance in zip(peaks[sound], heights[sound], distances[sound], strict=True):
        at = offsets + _centre(smooth, peak, widths).reshape(-1, *[1] * y.ndim)
        values = ndimage.map_coordinates(spline, at, prefilter=False, cval=np.nan)
        near = (distance * widths[-2:] / 2 >= np.abs(offsets[-2:]).T).all(axis=-1).T
        used = np.isfinite(values) & near
        total += np.where(used, values, 0)
        weights += used * height
    mean = total / np.maximum(weights, heights[sound].min())
    mean_sigma = sigma / heights[sound].mean() / math.sqrt(np.count_nonzero(sound))
    count, left_out = np.count_nonzero(sound), np.count_nonzero(~sound)
    done = [f"removed a background of {level:.3g}"] * bool(abs(level) > 1e-6 * heights[0])
    done.append(f"averaged {count} beads" if count > 1 else "centred 1 bead")
    done += [f"left out {left_out} that were crowded, saturated or cut off"] * bool(left_out)
    return diffraction.trimmed(_above_noise(mean, mean_sigma, widths)), done


def _centre(smooth: np.ndarray, peak: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Return the centroid of the upper half of the bead at `peak`."""
    first = np.maximum(peak - np.ceil(widths), 0).astype(int)
    window = smooth[tuple(map(slice, first, (peak + np.ceil(widths) + 1).astype(int)))]
    return first + ndimage.center_of_mass(np.maximum(window - smooth[tuple(peak)] / 2, 0))


def _above_noise(psf: np.ndarray, sigma: float, widths: np.ndarray) -> np.ndarray:
    """Return `psf` with its faint parts smoothed, and with 0 where it holds noise alone."""
    smoothing = np.maximum(widths / 4, _SMOOTHING) * (np.array(psf.shape) > 1)
    smooth = ndimage.gaussian_filter(psf, smoothing)
    smooth_sigma = sigma / math.sqrt(np.prod(2 * math.sqrt(math.pi) * smoothing[smoothing > 0]))
    labels = ndimage.label(smooth > Z_UNLIKELY * smooth_sigma)[0]
    lit = labels == labels[tuple(n // 2 for n in psf.shape)]
    return np.where(smooth > Z_CERTAIN * sigma, psf, smooth).clip(0) * lit


def _resampled(psf: np.ndarray, ratios: np.ndarray) -> np.ndarray:
    """Return `psf` on voxels that are `ratios` times as large, with its middle in the middle."""
    # A larger voxel gathers light from a box, which has this much more variance.
    psf = ndimage.gaussian_filter(psf, np.sqrt(np.maximum(ratios**2 - 1, 0) / 12), mode="constant")
    axes = [
        n // 2 + ratio * np.arange(-int(n // 2 / ratio), int(n // 2 / ratio) + 1)
        for n, ratio in zip(psf.shape, ratios, strict=True)
    ]
    return ndimage.map_coordinates(psf, np.meshgrid(*axes, indexing="ij")).clip(0)


def _widths(y: np.ndarray, peak: tuple) -> np.ndarray:
    """Return the full width at half maximum along each axis through `peak`, in voxels."""
    widths = np.zeros(y.ndim)
    for axis, at in enumerate(peak):
        line = y[(*peak[:axis], slice(None), *peak[axis + 1 :])] / (y[peak] or 1)
        for side in (line[at:], line[at::-1]):
            side = np.r_[1, side[1:], 0]
            n = int(np.argmax(side < 1 / 2))
            widths[axis] += n - (1 / 2 - side[n]) / (side[n - 1] - side[n])
    return widths


def _listed(values: Sequence[float] | np.ndarray) -> str:
    return " x ".join(f"{value:.3g}" for value in values)
