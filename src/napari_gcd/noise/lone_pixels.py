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

_NARROWEST = math.exp(-2)  # the shoulder of a Gaussian spot half a pixel wide, over its height
_SHOULDER_SIGMA = math.sqrt(math.pi / 2 * (1 / 5 + 1 / 17))
"""Of the shoulder of white noise. The median of an even n values has about the variance of the
mean of (n + 1) / (pi / 2), and the rings hold 4 and 16."""

_RADIUS = 2  # of a neighbourhood: the inner ring is the shoulder, and the outer one the ground
LEAST_SIDE, AREA = 2 * _RADIUS + 1, (_RADIUS + 1) ** 2
"""A neighbourhood's side, and how many of its pixels an area covers, even at its corner."""
_OFFSETS = np.indices((LEAST_SIDE, LEAST_SIDE)).reshape(2, -1) - _RADIUS
_DISTANCES = np.hypot(*_OFFSETS)
_CENTRE, _NEAREST, _OUTER = _DISTANCES == 0, _DISTANCES == 1, _DISTANCES >= _RADIUS
_INNER = ~_CENTRE & ~_OUTER

Table = tuple[np.ndarray, np.ndarray]
"""Brightnesses, and the noise's variance at each."""
Index = tuple[np.ndarray, ...]


class Repairs(NamedTuple):
    at: Index
    values: np.ndarray
    """To put there, from each pixel's neighbours."""

    @classmethod
    def none(cls, ndim: int) -> "Repairs":
        return cls(tuple(np.empty((ndim, 0), int)), np.empty(0))


class Candidates(NamedTuple):
    at: Index
    value: np.ndarray
    replacement: np.ndarray
    height: np.ndarray
    """Above the surroundings, in sigmas; negative for a dark pixel."""
    shoulder: np.ndarray
    """Towards the pixel's side, in the same sigmas."""

    def selected(self, mask: np.ndarray) -> "Candidates":
        return Candidates(tuple(at[mask] for at in self.at), *(a[mask] for a in self[1:]))


def find(y: Array, table: Table, rule: Repair, no_data: Sequence[float] = ()) -> Repairs:
    """Return the faults in `y`, which may be on a GPU. Values in `no_data` are missing."""
    index, values = Repairs.none(y.ndim)
    suspects = _screened(y, table, rule)
    for _ in range(2):  # the second round takes faults that had two others beside them
        found = _candidates(y, suspects, table, rule, no_data, Repairs(index, values))
        allowed = _NARROWEST / 2 * np.abs(found.height) + rule.leniency * _SHOULDER_SIGMA
        faulty = found.shoulder < allowed
        if rule.spared:
            outside = (found.value < rule.spared[0]) | (found.value > rule.spared[1])
            faulty &= outside | np.isin(found.value, rule.stuck)
        index = tuple(np.r_[old, new[faulty]] for old, new in zip(index, found.at, strict=True))
        values = np.r_[values, found.replacement[faulty]]
        # Only a suspect beside a repaired pixel can be judged otherwise the next time.
        flat = np.ravel_multi_index(suspects, y.shape)
        beside = np.ravel_multi_index(_around(index, rule.axes, y.shape), y.shape)
        again = np.isin(flat, beside[:, _INNER]) & ~np.isin(flat, beside[:, _CENTRE])
        if not again.any():
            break
        suspects = tuple(at[again] for at in suspects)
    return Repairs(index, values)


def candidates(y: np.ndarray, table: Table, rule: Repair) -> Candidates:
    """Return the pixels that are beyond the rule's threshold and alone, whatever their shoulder."""
    return _candidates(y, _screened(y, table, rule), table, rule, (), Repairs.none(y.ndim))


def repaired(y: Array, repairs: Repairs) -> Array:
    """Return `y` with the `repairs`, in a new array of floats if there are any."""
    if not repairs.values.size:
        return y
    y = y.astype(_float_for(y))
    y[repairs.at] = np.asarray(repairs.values.astype(y.dtype), like=y)
    return y


def _around(index: Index, axes: tuple[int, ...], shape: tuple[int, ...]) -> Index:
    """Return the index of each pixel's neighbourhood, as a row. The image goes on mirrored."""
    around = [at[:, None] for at in index]
    for axis, offsets in zip(axes, _OFFSETS, strict=True):
        last = shape[axis] - 1
        around[axis] = last - np.abs(last - np.abs(around[axis] + offsets))
    return tuple(around)


def _candidates(
    y: Array, index: Index, table: Table, rule: Repair, no_data: Sequence[float], done: Repairs
) -> Candidates:
    """Return those at `index` that are beyond the rule's threshold, and alone there."""
    around = _around(index, rule.axes, y.shape)
    values = on_host(y[around]).astype(np.float64)
    if done.values.size:
        flat, changed = (np.ravel_multi_index(at, y.shape) for at in (around, done.at))
        order = np.argsort(changed)
        nearest = order[np.searchsorted(changed, flat, sorter=order).clip(0, len(order) - 1)]
        values = np.where(changed[nearest] == flat, done.values[nearest], values)
    value = values[:, _CENTRE]
    unknown = ~np.isfinite(values) | np.isin(values, no_data)
    # A pixel with a value at which the detector sticks may lie beside others, but not in an area.
    alike = (values == value) & np.isin(value, rule.stuck)
    usable = np.where(alike.any(axis=1), alike.sum(axis=1) < AREA, ~unknown[:, _CENTRE][:, 0])
    values = np.where(unknown | alike, np.nan, values)

    ground = _median(values[:, _OUTER])
    sign = np.sign(value - ground)
    height, rises = sign * (value - ground), sign * (values - ground)
    second = np.sort(np.nan_to_num(rises[:, _INNER], nan=-np.inf), axis=1)[:, -2:-1]
    # Shot noise has a longer upper tail than a Gaussian: Bernstein's bound takes its variance a
    # third of the way up. Texture and noise that varies with position show in the neighbours.
    sigma = np.sqrt(np.interp(ground + np.maximum(value - ground, 0) / 3, *table))
    # No subject has a pit that reaches exactly the value of the dead pixels, far below its rim.
    dead = np.isin(value, rule.stuck) & (sign < 0) & (height - second > rule.threshold * sigma)
    texture = _median(np.abs(rises[:, ~_CENTRE])) / MEDIAN_ABS_NORMAL / SAME_RATIO
    sigma = np.where(dead, sigma, np.fmax(sigma, texture))
    nearest = _median(values[:, _NEAREST])
    nearest = np.where(np.isnan(nearest), ground, nearest)
    kept = usable & (dead | (height > rule.threshold * sigma) & (second < height / 2))[:, 0]
    sigma = np.maximum(sigma, 1e-30)
    fields = value, nearest, sign * height / sigma, ~dead * sign * (nearest - ground) / sigma
    return Candidates(index, *(field[:, 0] for field in fields)).selected(kept)


def _screened(y: Array, table: Table, rule: Repair) -> Index:
    """Return the few pixels that may be faults, by a quick look at their eight neighbours."""
    from napari_gcd.kernels.cpu.lone_pixels import excess  # LLVM is slow to load

    # The quick look has fewer neighbours, and so more noise.
    limit = Variance.of(table[0], np.sqrt(table[1]), ((1 - 2 * NEGLIGIBLE) * rule.threshold) ** 2)
    order = [*(axis for axis in range(y.ndim) if axis not in rule.axes), *rule.axes]
    planes = y.transpose(order)[(None,) * (3 - y.ndim)]
    (depth, height, width), found = planes.shape, []
    rows = min(height, max(LEAST_SIDE, SLAB_PIXELS // width))
    layers = max(1, SLAB_PIXELS // (rows * width))
    for z, row in itertools.product(range(0, depth, layers), range(0, height, rows)):
        first = max(row - 1, 0)
        part = np.ascontiguousarray(
            on_host(planes[z : z + layers, first : row + rows + 1]), _float_for(y)
        )
        odd = excess(part, limit) > 0
        for value in rule.stuck:
            odd |= part == value
        odd = odd[:, row - first :][:, :rows]
        found.append(np.add(np.unravel_index(np.flatnonzero(odd), odd.shape), [[z], [row], [0]]))
    return tuple(np.concatenate(found, axis=1)[3 - y.ndim :][np.argsort(order)])


def _float_for(y: Array) -> np.dtype:
    return np.promote_types(y.dtype, np.float32)


def _median(values: np.ndarray) -> np.ndarray:
    """Return the median of each row's finite values, as a column. `np.nanmedian` is slower."""
    ordered, count = np.sort(values, axis=1), np.isfinite(values).sum(axis=1, keepdims=True)
    middle = np.c_[(count - 1) // 2, count // 2].clip(0)
    return np.take_along_axis(ordered, middle, 1).mean(axis=1, keepdims=True)
