"""Finding the pixels that stand out alone: a detector's dead, hot and noisy ones.

A real spot is as wide as the optics' blur, so its neighbours stand out too, as its shoulder. A
pixel is a fault if it is far from its surroundings, no two neighbours go half as far, and it has no
shoulder. `repair_rule` chooses the limits.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from napari_gcd.model.checks import Array, on_host
from napari_gcd.model.interruption import SLAB_PIXELS
from napari_gcd.model.noise_model import Repair
from napari_gcd.model.scale import MEDIAN_ABS_NORMAL
from napari_gcd.model.wiener import Variance
from napari_gcd.noise.tolerances import NEGLIGIBLE, SAME_RATIO

_MIN_SPOT_SHOULDER = math.exp(-2)
"""The shoulder of the narrowest real spot, a Gaussian half a pixel wide, over its height."""
_SHOULDER_SIGMA = math.sqrt(math.pi / 2 * (1 / 5 + 1 / 17))
"""The sigma of the shoulder in white noise of sigma 1. For an even n, the median of n values has
about the variance of the mean of (n + 1) / (pi / 2) values. The two medians take 4 and 16."""

_RADIUS = 2
"""The radius of a neighbourhood. Its inner ring is the shoulder, and its outer ring the
background."""
MIN_SIDE, MIN_AREA_PIXELS = 2 * _RADIUS + 1, (_RADIUS + 1) ** 2
"""The side of a neighbourhood, and the fewest of its pixels that an area of one value covers, as at
the area's corner."""
_OFFSETS = np.indices((MIN_SIDE, MIN_SIDE)).reshape(2, -1) - _RADIUS
_DISTANCES = np.hypot(*_OFFSETS)
_CENTRE, _NEAREST, _OUTER = _DISTANCES == 0, _DISTANCES == 1, _DISTANCES >= _RADIUS
_INNER = ~_CENTRE & ~_OUTER

VarianceTable = tuple[np.ndarray, np.ndarray]
"""Brightnesses, and the noise's variance at each."""
Index = tuple[np.ndarray, ...]


class Repairs(NamedTuple):
    at: Index
    values: np.ndarray
    """The replacement for each pixel, which comes from its neighbours."""

    @classmethod
    def none(cls, ndim: int) -> "Repairs":
        return cls(tuple(np.empty((ndim, 0), int)), np.empty(0))


class Candidates(NamedTuple):
    """Pixels that stand out alone. Their shoulders decide which of them are faults."""

    at: Index
    value: np.ndarray
    replacement: np.ndarray
    height: np.ndarray
    """The height above the background, in sigmas. It is negative for a dark pixel."""
    shoulder: np.ndarray
    """How far the four nearest neighbours stand out in the pixel's direction, in sigmas."""

    def selected(self, mask: np.ndarray) -> "Candidates":
        return Candidates(tuple(at[mask] for at in self.at), *(a[mask] for a in self[1:]))


def find(y: Array, table: VarianceTable, rule: Repair, no_data: Sequence[float] = ()) -> Repairs:
    """Return the repairs for the faults in `y`, which may be on a GPU.

    Pixels with a value in `no_data` count as missing.
    """
    index, values = Repairs.none(y.ndim)
    suspects = _find_suspects(y, table, rule)
    for _ in range(2):  # the second round finds faults that had two others beside them
        lone = _candidates_at(y, suspects, table, rule, no_data, Repairs(index, values))
        max_shoulder = (
            _MIN_SPOT_SHOULDER / 2 * np.abs(lone.height) + rule.leniency * _SHOULDER_SIGMA
        )
        faulty = lone.shoulder < max_shoulder
        if rule.spared:
            outside = (lone.value < rule.spared[0]) | (lone.value > rule.spared[1])
            faulty &= outside | np.isin(lone.value, rule.stuck)
        index = tuple(np.r_[old, new[faulty]] for old, new in zip(index, lone.at, strict=True))
        values = np.r_[values, lone.replacement[faulty]]
        # Only a suspect beside a repaired pixel can be judged differently in the next round.
        flat = np.ravel_multi_index(suspects, y.shape)
        neighbours = np.ravel_multi_index(_neighbourhoods(index, rule.axes, y.shape), y.shape)
        retest = np.isin(flat, neighbours[:, _INNER]) & ~np.isin(flat, neighbours[:, _CENTRE])
        if not retest.any():
            break
        suspects = tuple(at[retest] for at in suspects)
    return Repairs(index, values)


def find_candidates(y: np.ndarray, table: VarianceTable, rule: Repair) -> Candidates:
    """Return the pixels that are beyond the rule's threshold and alone, whatever their shoulder."""
    return _candidates_at(y, _find_suspects(y, table, rule), table, rule, (), Repairs.none(y.ndim))


def apply_repairs(y: Array, repairs: Repairs) -> Array:
    """Return `y` with the `repairs`, in a new array of floats if there are any."""
    if not repairs.values.size:
        return y
    y = y.astype(_float_dtype(y))
    y[repairs.at] = np.asarray(repairs.values.astype(y.dtype), like=y)
    return y


def _neighbourhoods(index: Index, axes: tuple[int, ...], shape: tuple[int, ...]) -> Index:
    """Return the indices of each pixel's neighbourhood, as a row. Borders are mirrored."""
    neighbourhoods = [at[:, None] for at in index]
    for axis, offsets in zip(axes, _OFFSETS, strict=True):
        last = shape[axis] - 1
        neighbourhoods[axis] = last - np.abs(last - np.abs(neighbourhoods[axis] + offsets))
    return tuple(neighbourhoods)


def _candidates_at(
    y: Array,
    index: Index,
    table: VarianceTable,
    rule: Repair,
    no_data: Sequence[float],
    earlier: Repairs,
) -> Candidates:
    """Return the pixels at `index` that are beyond the rule's threshold and stand out alone.

    The `earlier` repairs are applied to the neighbourhoods first.
    """
    neighbourhoods = _neighbourhoods(index, rule.axes, y.shape)
    values = on_host(y[neighbourhoods]).astype(np.float64)
    if earlier.values.size:
        flat, repaired_flat = (
            np.ravel_multi_index(at, y.shape) for at in (neighbourhoods, earlier.at)
        )
        order = np.argsort(repaired_flat)
        nearest = order[np.searchsorted(repaired_flat, flat, sorter=order).clip(0, len(order) - 1)]
        values = np.where(repaired_flat[nearest] == flat, earlier.values[nearest], values)
    value = values[:, _CENTRE]
    missing = ~np.isfinite(values) | np.isin(values, no_data)
    # A pixel with a value at which the detector sticks may lie beside others, but not in an area.
    stuck_alike = (values == value) & np.isin(value, rule.stuck)
    usable = np.where(
        stuck_alike.any(axis=1),
        stuck_alike.sum(axis=1) < MIN_AREA_PIXELS,
        ~missing[:, _CENTRE][:, 0],
    )
    values = np.where(missing | stuck_alike, np.nan, values)

    background = _row_medians(values[:, _OUTER])
    sign = np.sign(value - background)
    height, rises = sign * (value - background), sign * (values - background)
    second_highest = np.sort(np.nan_to_num(rises[:, _INNER], nan=-np.inf), axis=1)[:, -2:-1]
    # Shot noise has a longer upper tail than a Gaussian: Bernstein's bound takes its variance a
    # third of the way up. Texture and noise that varies with position show in the neighbours.
    sigma = np.sqrt(np.interp(background + np.maximum(value - background, 0) / 3, *table))
    # No subject has a pit that lies far below its rim and has exactly the value of dead pixels.
    dead = (
        np.isin(value, rule.stuck) & (sign < 0) & (height - second_highest > rule.threshold * sigma)
    )
    texture = _row_medians(np.abs(rises[:, ~_CENTRE])) / MEDIAN_ABS_NORMAL / SAME_RATIO
    sigma = np.where(dead, sigma, np.fmax(sigma, texture))
    nearest = _row_medians(values[:, _NEAREST])
    nearest = np.where(np.isnan(nearest), background, nearest)
    is_candidate = (
        usable & (dead | (height > rule.threshold * sigma) & (second_highest < height / 2))[:, 0]
    )
    sigma = np.maximum(sigma, 1e-30)
    fields = value, nearest, sign * height / sigma, ~dead * sign * (nearest - background) / sigma
    return Candidates(index, *(field[:, 0] for field in fields)).selected(is_candidate)


def _find_suspects(y: Array, table: VarianceTable, rule: Repair) -> Index:
    """Return the few pixels that may be faults, by a quick test against their eight neighbours."""
    from napari_gcd.kernels.cpu.lone_pixels import outlier_margin

    # This test uses fewer neighbours than the full one, and so is noisier. Its threshold is lower.
    limit = Variance.of(table[0], np.sqrt(table[1]), ((1 - 2 * NEGLIGIBLE) * rule.threshold) ** 2)
    order = [*(axis for axis in range(y.ndim) if axis not in rule.axes), *rule.axes]
    planes = y.transpose(order)[(None,) * (3 - y.ndim)]
    (depth, height, width), indices = planes.shape, []
    rows = min(height, max(MIN_SIDE, SLAB_PIXELS // width))
    layers = max(1, SLAB_PIXELS // (rows * width))
    for z, row in itertools.product(range(0, depth, layers), range(0, height, rows)):
        first = max(row - 1, 0)
        slab = np.ascontiguousarray(
            on_host(planes[z : z + layers, first : row + rows + 1]), _float_dtype(y)
        )
        suspect = outlier_margin(slab, limit) > 0
        for value in rule.stuck:
            suspect |= slab == value
        suspect = suspect[:, row - first :][:, :rows]
        index_in_slab = np.unravel_index(np.flatnonzero(suspect), suspect.shape)
        indices.append(np.add(index_in_slab, [[z], [row], [0]]))
    return tuple(np.concatenate(indices, axis=1)[3 - y.ndim :][np.argsort(order)])


def _float_dtype(y: Array) -> np.dtype:
    return np.promote_types(y.dtype, np.float32)


def _row_medians(values: np.ndarray) -> np.ndarray:
    """Return the median of each row's finite values, as a column. `np.nanmedian` is slower."""
    ordered, count = np.sort(values, axis=1), np.isfinite(values).sum(axis=1, keepdims=True)
    middle = np.c_[(count - 1) // 2, count // 2].clip(0)
    return np.take_along_axis(ordered, middle, 1).mean(axis=1, keepdims=True)
