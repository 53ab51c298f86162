"""Filtered backprojection: Kak and Slaney's for a fan beam, and Feldkamp's for a cone beam."""

import numpy as np
import scipy

from napari_gcd.model.geometry import Beam
from napari_gcd.model.interruption import slabs

# A gap between views of more than this multiple of the usual gap is a range that was not scanned.
_MAX_GAP_RATIO = 4
# The fraction of a short scan's range over which each of its ends fades out.
_TAPER_FRACTION = 0.1


def filter_projections(y: np.ndarray, valid: np.ndarray, beam: Beam) -> np.ndarray:
    """Return the projections `y` weighted and ramp-filtered, for `backproject_filtered`.

    `valid` is the mask of the rays that were measured.
    """
    columns, valid_views = beam.columns, valid.any(axis=(1, 2))
    ray_weights = np.zeros((len(y), 1, columns))
    ray_weights[valid_views, 0] = _ray_weights(beam._replace(angles=beam.angles[valid_views]))
    length = scipy.fft.next_fast_len(2 * columns, real=True)
    ramp, out, obliquity = _ramp_filter(length).astype(y.dtype), np.empty_like(y), beam.obliquity()
    fading = np.linspace(1, 0, length - columns, dtype=y.dtype)
    for views, *_ in slabs((len(y), min(y[0].size, 2**21))):
        weights = (ray_weights[views] * np.cos(beam.fan_angles())).astype(y.dtype)
        weighted = fill_missing_rays(y[views], valid[views]) * weights
        weighted /= 1 if obliquity is None else obliquity
        # Pad each row as if an object wider than the detector faded out, and did not end at once.
        padding = weighted[..., -1:] * fading**4 + weighted[..., :1] * fading[::-1] ** 4
        spectrum = scipy.fft.rfft(np.concatenate([weighted, padding], axis=-1))
        out[views] = scipy.fft.irfft(spectrum * ramp, length)[..., :columns]
    return out


def field_of_view(beam: Beam) -> np.ndarray:
    """Return the mask of a slice's pixels that the detector's longer side reaches."""
    reach, indices = max(beam.center, beam.columns - 1 - beam.center) + 0.5, np.arange(beam.columns)
    squares = (indices - (beam.columns - 1) / 2) ** 2
    return squares[:, None] + squares <= reach**2 / (1 + (reach / (beam.distance or np.inf)) ** 2)


def _ramp_filter(length: int) -> np.ndarray:
    """Return the frequency response of the ramp filter, under a cosine window.

    The ramp is sampled in space and then transformed, which gets frequency zero right.
    """
    n = np.minimum(np.arange(length), length - np.arange(length))
    taps = np.where(n == 0, 0.25, -(n % 2) / (np.pi * np.maximum(n, 1)) ** 2)
    return np.fft.rfft(taps).real * np.cos(np.pi * np.fft.rfftfreq(length))


def fill_missing_rays(y: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """Return a copy of `y` with the rays that are not `valid` interpolated along their rows."""
    y = y.copy()
    for index in map(tuple, np.argwhere(valid.any(axis=-1) & ~valid.all(axis=-1))):
        measured, missing = np.flatnonzero(valid[index]), np.flatnonzero(~valid[index])
        y[index][missing] = np.interp(missing, measured, y[index][measured])
    return y


def _ray_weights(beam: Beam) -> np.ndarray:
    """Return the angle that each ray stands for, in an array that broadcasts to (view, column).

    Rays that measure the same line divide that angle between them.
    """
    period = np.pi if beam.distance is None else 2 * np.pi
    order = np.argsort(directions := beam.angles % period)
    gaps = np.diff(directions[order], append=directions[order[:1]] + period)
    steps = np.diff(np.sort(beam.angles))  # later turns may repeat the directions of the first
    usual_gap = max(np.quantile(gaps, 0.75, method="lower"), np.median(steps) if steps.size else 0)
    usual_gap = min(usual_gap, period) or period
    widths = np.empty(len(gaps))
    capped = np.where(gaps > _MAX_GAP_RATIO * usual_gap, usual_gap, gaps)
    widths[order] = (capped + np.roll(capped, 1)) / 2
    if beam.distance is None or np.array_equal(capped, gaps):
        return widths[:, None] * np.pi / period
    # A short scan of a fan measures some lines twice and others once. Weigh each ray against its
    # conjugate, the ray along the same line from the other side.
    start = directions[order[(np.argmax(gaps) + 1) % len(gaps)]] - usual_gap
    span = period - gaps.max() + 2 * usual_gap

    def taper(angles: np.ndarray) -> np.ndarray:
        position = (angles - start) % period / span
        fade = np.clip(np.minimum(position, 1 - position) / _TAPER_FRACTION, 0, 1)
        return np.sin(np.pi / 2 * fade) ** 2

    direct = taper(beam.angles[:, None])
    conjugate = taper(beam.angles[:, None] + np.pi - 2 * beam.fan_angles())
    return widths[:, None] * direct / (direct + conjugate)
