"""What only a helical scan needs: its angles, its slices as fan beams, and its repeated lines."""

import math

import numpy as np
import scipy

from napari_gcd.model.geometry import Beam
from napari_gcd.reconstruction.measurements import mismatch_fraction

_PAIRED_VIEWS, _PAIRED_COLUMNS = 64, 128  # enough to average the noise away


def unwrap_angles(angles: np.ndarray) -> np.ndarray:
    """`angles` with whole turns added, if they go one way and start again after each turn."""
    steps = np.diff(unwrapped := np.unwrap(angles))
    one_way = (steps >= 0).all() or (steps <= 0).all()
    return unwrapped if one_way and np.ptp(angles) <= 2 * np.pi else angles


def rebinning(beam: Beam, first: int, last: int) -> tuple[np.ndarray, np.ndarray]:
    """The views that see some slices, and in each the row that crosses each slice at the axis.

    These make a fan-beam scan, but for the tilt of the rays. If the views fall short of a short
    scan, the outermost rows of the next ones stand in.
    """
    assert beam.center_row is not None
    source_heights, least = beam.source_heights(), abs(beam.feed_per_radian) * beam.short_scan / 2
    middle = (first + last - 1) / 2 + beam.center_row - (beam.rows - 1) / 2
    seen = abs(source_heights - middle) <= beam.rows / 2
    distances = abs(
        source_heights - np.clip(middle, source_heights.min() + least, source_heights.max() - least)
    )
    views = np.flatnonzero(seen | (distances <= max(least, distances.min())))
    rows = np.arange(first, last) + (beam.center_row - source_heights[views, None])
    return views, np.rint(rows).clip(0, beam.rows - 1).astype(int)


def mismatch(y: np.ndarray, beam: Beam, center: float) -> float:
    """The share of their variance by which the lines that are measured twice differ, if the axis
    is at `center`. They join two places of the source, less than a turn apart.

    `y` has its views in the order of their angles.
    """
    assert beam.center_row is not None and beam.distance is not None
    reach, views = min(center, beam.columns - 1 - center), np.arange(len(y))
    offsets = np.linspace(-reach, reach, _PAIRED_COLUMNS)
    fan = np.arctan(offsets / beam.distance)
    turn = math.pi - 2 * fan
    rise = beam.feed_per_radian * turn / (2 * np.cos(fan) ** 2)
    count = np.searchsorted(beam.angles, beam.angles[-1] - turn.min())
    own = views[: max(1, count) : max(1, count // _PAIRED_VIEWS), None]
    opposite = np.interp(beam.angles[own] + turn, beam.angles, views, right=np.nan)
    a, b = (
        scipy.ndimage.map_coordinates(
            y,
            np.array(
                np.broadcast_arrays(view, beam.center_row + side * rise, center + side * offsets)
            )[:, np.isfinite(opposite)],
            order=1,
            mode="nearest",
        )
        for view, side in ((own, 1), (opposite, -1))
    )
    return mismatch_fraction(a, b) if a.size else 1.0
