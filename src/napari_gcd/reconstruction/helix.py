"""Helical scans: unwrapping angles, rebinning to fan beams, and comparing repeated lines."""

import math

import numpy as np
import scipy

from napari_gcd.model.geometry import Beam
from napari_gcd.reconstruction.measurements import mismatch_fraction

_PAIRED_VIEWS, _PAIRED_COLUMNS = 64, 128
"""The views and columns that `mismatch` compares, which are enough to average the noise away."""


def unwrap_angles(angles: np.ndarray) -> np.ndarray:
    """Return `angles` with whole turns added, if they go one way and restart after each turn.
    Return other angles unchanged."""
    steps = np.diff(unwrapped := np.unwrap(angles))
    one_way = (steps >= 0).all() or (steps <= 0).all()
    return unwrapped if one_way and np.ptp(angles) <= 2 * np.pi else angles


def rebinning_indices(beam: Beam, first: int, last: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the views that see the slices from `first` to `last`, and for each view the detector
    row that crosses each slice at the axis.

    Those rows form a fan-beam scan, apart from the tilt of the rays. If the views cover less than a
    short scan, the outermost rows of the neighbouring views stand in.
    """
    assert beam.center_row is not None
    source_heights = beam.source_heights()
    half_short_scan = abs(beam.feed_per_radian) * beam.short_scan / 2
    middle = (first + last - 1) / 2 + beam.center_row - (beam.rows - 1) / 2
    sees_middle = abs(source_heights - middle) <= beam.rows / 2
    lowest, highest = source_heights.min() + half_short_scan, source_heights.max() - half_short_scan
    distances = abs(source_heights - np.clip(middle, lowest, highest))
    views = np.flatnonzero(sees_middle | (distances <= max(half_short_scan, distances.min())))
    rows = np.arange(first, last) + (beam.center_row - source_heights[views, None])
    return views, np.rint(rows).clip(0, beam.rows - 1).astype(int)


def mismatch(y: np.ndarray, beam: Beam, center: float) -> float:
    """Return the `mismatch_fraction` of the lines that are measured twice, if the axis is at
    `center`. Such a line joins two positions of the source that are less than a turn apart.

    The views of `y` must be in the order of their angles.
    """
    assert beam.center_row is not None and beam.distance is not None
    center_row = beam.center_row
    max_offset, views = min(center, beam.columns - 1 - center), np.arange(len(y))
    offsets = np.linspace(-max_offset, max_offset, _PAIRED_COLUMNS)
    fan_angles = np.arctan(offsets / beam.distance)
    angle_to_opposite = math.pi - 2 * fan_angles
    row_offset = beam.feed_per_radian * angle_to_opposite / (2 * np.cos(fan_angles) ** 2)
    count = np.searchsorted(beam.angles, beam.angles[-1] - angle_to_opposite.min())
    paired = views[: max(1, count) : max(1, count // _PAIRED_VIEWS), None]
    opposite = np.interp(beam.angles[paired] + angle_to_opposite, beam.angles, views, right=np.nan)

    def rays_at(view: np.ndarray, side: int) -> np.ndarray:
        row, column = center_row + side * row_offset, center + side * offsets
        coordinates = np.array(np.broadcast_arrays(view, row, column))[:, np.isfinite(opposite)]
        return scipy.ndimage.map_coordinates(y, coordinates, order=1, mode="nearest")

    a, b = rays_at(paired, 1), rays_at(opposite, -1)
    return mismatch_fraction(a, b) if a.size else 1.0
