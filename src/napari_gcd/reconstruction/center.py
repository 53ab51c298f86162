"""Finding the column of the rotation axis: a view from the other side is a mirror image in it."""

import contextlib

import numpy as np

from napari_gcd.operators.backprojection import filled
from napari_gcd.reconstruction import helix
from napari_gcd.reconstruction.counts import algotom
from napari_gcd.reconstruction.measurements import mismatch_fraction
from napari_gcd.reconstruction.scan import Scan

_ROWS, _PAIRS = 8, 32
_REACH = 2.5  # steps of the angle past the scan's end, up to which a view can be foreseen
_LEAST_OVERLAP = 0.15  # of the detector
_CLEAR = 0.05  # a mismatch below this fixes the axis to a few tenths of a column
_WIDE = 200  # columns; the filter of Vo's method needs about so many


def find_center(scan: Scan) -> float:
    """By matching opposite views. Half a turn has only one such pair. If that matches badly, as
    with much noise, and algotom is installed, the method of Vo and others takes all views."""
    if scan.beam.travel:
        return _of_helix(scan)
    rows, angles = scan.typical_slices(_ROWS), _unwrapped(scan.beam.angles)
    sample, order = scan.slices(rows.start, rows.stop).loaded(), np.argsort(angles)
    angles = angles[order]
    sinogram = filled(sample.y, sample.weights > 0).astype(np.float64).mean(axis=1)[order]
    seen = sample.weights.any(axis=(1, 2))[order]
    sinogram, angles = sinogram[seen], angles[seen]
    span = np.ptp(scan.beam.angles)  # later turns may repeat the directions of the first
    step = (span if span > 2 * np.pi else np.ptp(angles)) / max(len(angles) - 1, 1)
    turn = np.ptp(angles) + _REACH * step
    if len(angles) < 3 or turn < (np.pi if scan.beam.distance is None else 2 * np.pi):
        raise _too_short(angles)
    if scan.beam.distance is not None:  # a fan's rays have their opposites in different views
        profile = sinogram[angles < angles[0] + 2 * np.pi - step / 2].mean(axis=0, keepdims=True)
        return _mirror(profile, profile)[0]
    wanted = angles + np.pi
    own = np.flatnonzero(wanted <= angles[-1] + _REACH * step)
    own = own[:: -(-len(own) // _PAIRS)] if turn > np.pi + 4 * _REACH * step else own[:1]
    after = np.clip(np.searchsorted(angles, wanted[own]), 1, len(angles) - 1)
    share = (wanted[own] - angles[after]) / np.maximum(angles[after] - angles[after - 1], step / 2)
    center, mismatch = _mirror(
        sinogram[own], sinogram[after] + share[:, None] * (sinogram[after] - sinogram[after - 1])
    )
    if len(own) == 1 and mismatch > _CLEAR and scan.beam.columns >= _WIDE:
        with contextlib.suppress(ImportError):
            half, reach = sinogram[angles < angles[0] + np.pi + step / 2], scan.beam.columns / 16
            ends = np.clip([center - reach, center + reach], 0, scan.beam.columns - 1)
            return float(algotom("prep.calculation").find_center_vo(np.exp(-half), *ends, ncore=1))
    return center


def _of_helix(scan: Scan) -> float:
    if np.ptp(scan.beam.angles) < scan.beam.short_scan:
        raise _too_short(scan.beam.angles)
    y, beam = scan.two_turns()
    least = _LEAST_OVERLAP * beam.columns / 2
    centers = np.arange(round(2 * least), round(2 * (beam.columns - 1 - least)) + 1) / 2
    return _lowest(centers, [helix.mismatch(y, beam, center) for center in centers])[0]


def _too_short(angles: np.ndarray) -> ValueError:
    return ValueError(
        f"The scan turns by {np.degrees(np.ptp(angles)):.0f} degrees, too little to find the "
        "axis in. If that is wrong, check the angles and their unit. If not, give the center."
    )


def _unwrapped(angles: np.ndarray) -> np.ndarray:
    """Within one turn, from the end of the widest gap on."""
    turned = np.sort(angles % (2 * np.pi))
    start = turned[np.argmax(np.diff(turned, prepend=turned[-1] - 2 * np.pi))]
    return (angles % (2 * np.pi) - start) % (2 * np.pi)


def _mirror(views: np.ndarray, opposites: np.ndarray) -> tuple[float, float]:
    """The column in which `opposites` are most nearly the mirror images of `views`, and the share
    of their variance by which they then differ."""
    size = views.shape[1]
    least = max(2, round(_LEAST_OVERLAP * size))
    doubled, mismatches = np.arange(least - 1, 2 * size - least), []
    for total in doubled:
        shared = slice(max(0, total - size + 1), min(size, total + 1))
        a, b = views[:, shared], opposites[:, shared][:, ::-1]
        mismatches.append(mismatch_fraction(a, b))
    return _lowest(doubled / 2, mismatches)


def _lowest(centers: np.ndarray, mismatches: list[float]) -> tuple[float, float]:
    """The centre with the least mismatch, by a parabola between those half a column apart."""
    if np.ptp(mismatches) == 0:
        return float(centers.mean()), 0.0
    best = int(np.clip(np.argmin(mismatches), 1, len(centers) - 2))
    left, middle, right = mismatches[best - 1 : best + 2]
    shift = np.clip((left - right) / (2 * (left - 2 * middle + right) or 1), -1, 1)
    return round(float(centers[best] + shift / 2), 2), float(middle)
