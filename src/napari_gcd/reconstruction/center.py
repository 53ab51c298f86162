"""Finding the column of the rotation axis, about which opposite views are mirror images."""

import contextlib

import numpy as np

from napari_gcd.operators.backprojection import fill_missing_rays
from napari_gcd.reconstruction import helix
from napari_gcd.reconstruction.counts import import_algotom
from napari_gcd.reconstruction.measurements import mismatch_fraction
from napari_gcd.reconstruction.scan import Scan

_SAMPLE_ROWS, _MAX_VIEW_PAIRS = 8, 32
"""The detector rows that are averaged, and the most pairs of opposite views that are compared."""
_MAX_EXTRAPOLATION = 2.5
"""How far past the end of the scan a view may be extrapolated, in angular steps."""
_MIN_OVERLAP = 0.15
"""The fraction of the detector on which a view and its mirrored opposite must overlap."""
_MAX_TRUSTED_MISMATCH = 0.05
"""A mismatch below this fixes the axis to a few tenths of a column."""
_MIN_VO_COLUMNS = 200
"""The filter in the method of Vo and others needs about this many columns."""


def find_center(scan: Scan) -> float:
    """Return the detector column of the rotation axis, found by matching opposite views.

    Half a turn has only one pair of opposite views. If that pair matches badly, as with much noise,
    and algotom is installed, the method of Vo and others decides from all the views.
    """
    if scan.beam.travel:
        return _find_helix_center(scan)
    rows, angles = scan.typical_slices(_SAMPLE_ROWS), _angles_from_widest_gap(scan.beam.angles)
    sample, order = scan.slices(rows.start, rows.stop).loaded(), np.argsort(angles)
    angles = angles[order]
    sinogram = fill_missing_rays(sample.y, sample.weights > 0).astype(np.float64)
    sinogram = sinogram.mean(axis=1)[order]
    valid = sample.weights.any(axis=(1, 2))[order]
    sinogram, angles = sinogram[valid], angles[valid]
    # The step comes from the whole span, since later turns may repeat the first turn's directions.
    span = np.ptp(scan.beam.angles)
    step = (span if span > 2 * np.pi else np.ptp(angles)) / max(len(angles) - 1, 1)
    coverage = np.ptp(angles) + _MAX_EXTRAPOLATION * step
    if len(angles) < 3 or coverage < (np.pi if scan.beam.distance is None else 2 * np.pi):
        raise _too_short_error(angles)
    # The opposites of a fan's rays lie in different views, so match the mean over a whole turn.
    if scan.beam.distance is not None:
        profile = sinogram[angles < angles[0] + 2 * np.pi - step / 2].mean(axis=0, keepdims=True)
        return _match_mirrored(profile, profile)[0]
    opposite_angles = angles + np.pi
    paired = np.flatnonzero(opposite_angles <= angles[-1] + _MAX_EXTRAPOLATION * step)
    paired = (
        paired[:: -(-len(paired) // _MAX_VIEW_PAIRS)]
        if coverage > np.pi + 4 * _MAX_EXTRAPOLATION * step
        else paired[:1]
    )
    after = np.clip(np.searchsorted(angles, opposite_angles[paired]), 1, len(angles) - 1)
    gaps = np.maximum(angles[after] - angles[after - 1], step / 2)
    fraction = (opposite_angles[paired] - angles[after]) / gaps
    opposites = sinogram[after] + fraction[:, None] * (sinogram[after] - sinogram[after - 1])
    center, mismatch = _match_mirrored(sinogram[paired], opposites)
    if (
        len(paired) == 1
        and mismatch > _MAX_TRUSTED_MISMATCH
        and scan.beam.columns >= _MIN_VO_COLUMNS
    ):
        with contextlib.suppress(ImportError):
            half_turn = sinogram[angles < angles[0] + np.pi + step / 2]
            search_radius = scan.beam.columns / 16
            search_range = np.clip(
                [center - search_radius, center + search_radius], 0, scan.beam.columns - 1
            )
            calculation = import_algotom("prep.calculation")
            return float(calculation.find_center_vo(np.exp(-half_turn), *search_range, ncore=1))
    return center


def _find_helix_center(scan: Scan) -> float:
    """Return the axis column at which the lines that a helix measures twice agree best."""
    if np.ptp(scan.beam.angles) < scan.beam.short_scan:
        raise _too_short_error(scan.beam.angles)
    y, beam = scan.two_turns()
    min_overlap = _MIN_OVERLAP * beam.columns / 2
    centers = np.arange(round(2 * min_overlap), round(2 * (beam.columns - 1 - min_overlap)) + 1) / 2
    return _best_center(centers, [helix.mismatch(y, beam, center) for center in centers])[0]


def _too_short_error(angles: np.ndarray) -> ValueError:
    return ValueError(
        f"The scan turns by {np.degrees(np.ptp(angles)):.0f} degrees, too little to find the "
        "axis in. If that is wrong, check the angles and their unit. If not, give the center."
    )


def _angles_from_widest_gap(angles: np.ndarray) -> np.ndarray:
    """Return `angles` modulo one turn, measured from the angle that follows the widest gap."""
    wrapped = np.sort(angles % (2 * np.pi))
    start = wrapped[np.argmax(np.diff(wrapped, prepend=wrapped[-1] - 2 * np.pi))]
    return (angles % (2 * np.pi) - start) % (2 * np.pi)


def _match_mirrored(views: np.ndarray, opposites: np.ndarray) -> tuple[float, float]:
    """Return the column about which `opposites` are most nearly the mirror images of `views`, and
    the `mismatch_fraction` there."""
    size = views.shape[1]
    min_overlap = max(2, round(_MIN_OVERLAP * size))
    doubled_centers, mismatches = np.arange(min_overlap - 1, 2 * size - min_overlap), []
    for doubled_center in doubled_centers:
        overlap = slice(max(0, doubled_center - size + 1), min(size, doubled_center + 1))
        a, b = views[:, overlap], opposites[:, overlap][:, ::-1]
        mismatches.append(mismatch_fraction(a, b))
    return _best_center(doubled_centers / 2, mismatches)


def _best_center(centers: np.ndarray, mismatches: list[float]) -> tuple[float, float]:
    """Return the centre with the least mismatch, refined by a parabola, and that mismatch.
    `centers` are half a column apart."""
    if np.ptp(mismatches) == 0:
        return float(centers.mean()), 0.0
    best = int(np.clip(np.argmin(mismatches), 1, len(centers) - 2))
    left, middle, right = mismatches[best - 1 : best + 2]
    shift = np.clip((left - right) / (2 * (left - 2 * middle + right) or 1), -1, 1)
    return round(float(centers[best] + shift / 2), 2), float(middle)
