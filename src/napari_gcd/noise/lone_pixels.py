"""Pixels that stand out alone: a detector's dead, hot and noisy ones.

A real spot is as wide as the optics' blur, so its neighbours stand out too, as its shoulder. A
pixel is a fault if it is far from its surroundings, no two neighbours go half as far, and it has no
shoulder. How far, and how much shoulder chance may give it, is decided once for each channel, by
how many such pixels the sample holds and what they look like together.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from napari_gcd.model.checks import Array, on_host
from napari_gcd.model.refinement import Repair
from napari_gcd.model.wiener import Variance
from napari_gcd.noise.levels import HARMLESS
from napari_gcd.noise.smoothing import box_mean

_THRESHOLDS = np.arange(4.0, 7.1, 0.25)
"""In sigmas. A pixel below the first leaves no spot, and noise never reaches the last."""
_FALSE_DISCOVERIES = 0.1  # the fraction of the repaired pixels that may be ordinary noise
_NARROWEST = math.exp(-2)  # the shoulder of a Gaussian spot half a pixel wide, over its height
_SHOULDER_SIGMA = 0.62  # of the shoulder of white noise, as the medians below give it
_MOST_LENIENCY = 3.0  # in those sigmas, which chance exceeds once in 700
_SCREEN = 0.9  # of the threshold: the quick look has fewer neighbours, and so more noise
_RADIUS, _ROUNDS = 2, 2  # the second round takes faults that had two others beside them
LEAST_SIDE = 2 * _RADIUS + 1
_SURROUNDINGS = 15  # pixels across: enough to hold twenty photons, at a tenth of one in each
_MOST_WARM = 0.005  # of a sound detector's pixels: its warm ones, with their own long tail
_STEEPEST = 0.999  # the quantile that stands for the steps at the sharpest edges
_BLURRED = 0.6  # of the step over three pixels: the most that optics put between two
_AT_ONCE = 2**19  # pixels that are screened together, which then stay in the cache

_ROWS, _COLUMNS = np.mgrid[-_RADIUS : _RADIUS + 1, -_RADIUS : _RADIUS + 1].reshape(2, -1)
_DISTANCES = np.hypot(_ROWS, _COLUMNS)
_CENTRE, _NEAREST = _DISTANCES == 0, _DISTANCES == 1
_INNER, _OUTER = (_DISTANCES > 0) & (_DISTANCES < _RADIUS), _DISTANCES >= _RADIUS
_AREA = (_RADIUS + 1) ** 2  # a pixel sees this many of an area that it is in, even at its corner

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


class _Candidates(NamedTuple):
    at: Index
    value: np.ndarray
    replacement: np.ndarray
    height: np.ndarray
    """Above the surroundings, in sigmas; negative for a dark pixel."""
    shoulder: np.ndarray
    """Towards the pixel's side, in the same sigmas."""

    def selected(self, mask: np.ndarray) -> "_Candidates":
        return _Candidates(tuple(at[mask] for at in self.at), *(a[mask] for a in self[1:]))


def choose(y: np.ndarray, table: Table, axes: tuple[int, ...]) -> Repair:
    """Return the rule for images like the sample `y`, whose detector lies along the two `axes`."""
    widest = Repair(axes, float(_THRESHOLDS[0]))
    found = _candidates(y, _screened(y, table, widest), table, widest, (), Repairs.none(y.ndim))
    heights = np.abs(found.height)
    counts = np.count_nonzero(heights[:, None] > _THRESHOLDS, axis=0)
    # The noise of the surroundings adds a tenth to a height's variance.
    by_chance = np.isfinite(y).sum() * scipy.special.erfc(_THRESHOLDS / math.sqrt(2 * 1.1))
    sure = _FALSE_DISCOVERIES * (counts - 1) > by_chance
    threshold = float(_THRESHOLDS[np.argmax(sure) if sure.any() else -1])

    # The shoulders of faults are as often negative as positive. The others are narrow spots.
    chosen = heights > threshold
    faults = min(np.sum(1 - np.sign(found.shoulder[chosen])), chosen.sum())
    odds = (faults + 1) / (chosen.sum() - faults + 1)
    leniency = round(float(np.clip(np.log2(odds), -_MOST_LENIENCY, _MOST_LENIENCY)), 1)
    values, repeats = np.unique(found.value[chosen], return_counts=True)
    extreme = np.isin(values, [np.nanmin(y), np.nanmax(y)]) & (leniency > 0)
    stuck = values[extreme & (repeats > max(_AREA, _FALSE_DISCOVERIES * chosen.sum()))]
    spared = (
        _spared(y, table, axes, found.selected(chosen), stuck=bool(stuck.size))
        if chosen.any()
        else None
    )
    return Repair(axes, threshold, leniency, () if spared else tuple(stuck.tolist()), spared)


def gross(axes: tuple[int, ...]) -> Repair:
    """Return the rule for the faults that would spoil a first measurement of the noise."""
    return Repair(axes, float(_THRESHOLDS[-1]), _MOST_LENIENCY)


def find(y: Array, table: Table, rule: Repair, no_data: Sequence[float] = ()) -> Repairs:
    """Return the faults in `y`, which may be on a GPU. Values in `no_data` are missing."""
    index, values = Repairs.none(y.ndim)
    suspects = _screened(y, table, rule)
    for _ in range(_ROUNDS):
        found = _candidates(y, suspects, table, rule, no_data, Repairs(index, values))
        allowed = _NARROWEST / 2 * np.abs(found.height) + rule.leniency * _SHOULDER_SIGMA
        faulty = found.shoulder < allowed
        if rule.spared:
            faulty &= (found.value < rule.spared[0]) | (found.value > rule.spared[1])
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
    for axis, offsets in zip(axes, (_ROWS, _COLUMNS), strict=True):
        last = shape[axis] - 1
        around[axis] = last - np.abs(last - np.abs(around[axis] + offsets))
    return tuple(around)


def _candidates(
    y: Array, index: Index, table: Table, rule: Repair, no_data: Sequence[float], done: Repairs
) -> _Candidates:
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
    usable = np.where(alike.any(axis=1), alike.sum(axis=1) < _AREA, ~unknown[:, _CENTRE][:, 0])
    values = np.where(unknown | alike, np.nan, values)

    ground = _median(values[:, _OUTER])
    sign = np.sign(value - ground)
    height, rises = sign * (value - ground), sign * (values - ground)
    second = np.sort(np.nan_to_num(rises[:, _INNER], nan=-np.inf), axis=1)[:, -2:-1]
    # Shot noise has a longer upper tail than a Gaussian: Bernstein's bound takes its variance a
    # third of the way up. Texture and noise that varies with position show in the neighbours.
    sigma = np.sqrt(np.interp(ground + np.maximum(value - ground, 0) / 3, *table))
    sigma = np.fmax(sigma, _median(np.abs(rises[:, ~_CENTRE])) / 0.6745 / 1.25)
    nearest = _median(values[:, _NEAREST])
    nearest = np.where(np.isnan(nearest), ground, nearest)
    kept = usable & ((height > rule.threshold * sigma) & (second < height / 2))[:, 0]
    sigma = np.maximum(sigma, 1e-30)
    fields = value, nearest, sign * height / sigma, sign * (nearest - ground) / sigma
    return _Candidates(index, *(field[:, 0] for field in fields)).selected(kept)


def _screened(y: Array, table: Table, rule: Repair) -> Index:
    """Return the few pixels that may be faults, by a quick look at their eight neighbours."""
    from napari_gcd.kernels.cpu.lone_pixels import excess  # LLVM is slow to load

    limit = Variance.of(table[0], np.sqrt(table[1]), (_SCREEN * rule.threshold) ** 2)
    order = [*(axis for axis in range(y.ndim) if axis not in rule.axes), *rule.axes]
    planes = y.transpose(order)[(None,) * (3 - y.ndim)]
    (depth, height, width), found = planes.shape, []
    rows = min(height, max(LEAST_SIDE, _AT_ONCE // width))
    layers = max(1, _AT_ONCE // (rows * width))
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


def _spared(
    y: np.ndarray, table: Table, axes: tuple[int, ...], found: _Candidates, *, stuck: bool
) -> tuple[float, float] | None:
    """Return the range of values in which lone pixels belong to the subject, if they do."""
    known = np.isfinite(y)
    rest = np.where(known, repaired(y, Repairs(found.at, found.replacement)), y[known].mean())
    sides = np.array([_SURROUNDINGS if axis in axes else 3 for axis in range(y.ndim)])
    whole = np.where(known, y, rest)
    bright = tuple(at[found.height > 0] for at in found.at)
    if _follow_the_light(whole, bright, sides) or _are_amplified(found.height, int(known.sum())):
        return float(rest.min()), float(whole.max())
    height = float(np.median(np.abs(found.value - found.replacement)))
    few = found.value.size < _MOST_WARM * known.sum() and not stuck
    if (
        few
        and _is_sharp(rest, axes[-1], height)
        and not _lie_on_flats(rest, table, found.at, 2 * sides - 1)
    ):
        return float(rest.min()), float(rest.max())
    return None


def _follow_the_light(y: np.ndarray, at: Index, sides: np.ndarray) -> bool:
    """Say whether the pixels `at` are commoner where it is brighter, as photons are.

    A detector's faults do not know where the subject is.
    """
    # Nearby pixels share their surroundings, so at most one in each counts as a trial.
    trials, needed = min(at[0].size, y.size / sides.prod()), _THRESHOLDS[0] / math.sqrt(12)
    if needed >= math.sqrt(trials) / 2:
        return False
    light = box_mean(y, sides) - y / sides.prod()
    everywhere = np.sort(light.ravel()[::_SURROUNDINGS])
    ranks = np.searchsorted(everywhere, light[at]) / everywhere.size
    return bool(ranks.mean() - 1 / 2 > needed / math.sqrt(trials))


def _is_sharp(y: np.ndarray, axis: int, height: float) -> bool:
    """Say whether the subject steps by half of `height` from one pixel to the next, unblurred."""
    y = np.moveaxis(y, axis, -1)
    steps, wide = np.abs(y[..., 2:-1] - y[..., 1:-2]), np.abs(y[..., 3:] - y[..., :-3])
    steepest = steps >= max(np.quantile(steps, _STEEPEST), height / 2)
    if np.count_nonzero(steepest) < (1 - _STEEPEST) * steps.size / 2:
        return False
    return bool(np.median(steps[steepest] - _BLURRED * wide[steepest]) > 0)


def _lie_on_flats(y: np.ndarray, table: Table, at: Index, sides: np.ndarray) -> bool:
    """Say whether the pixels `at` have their share of the places that hold noise alone."""
    mean = box_mean(y, sides)
    moments = np.stack([mean, box_mean(y**2, sides) - mean**2], axis=-1)
    theirs, others = (
        each[:, 1] < HARMLESS * np.interp(each[:, 0], *table)
        for each in (moments[at], moments.reshape(-1, 2)[::_SURROUNDINGS])
    )
    return bool(theirs.sum() > 1 and theirs.mean() > others.mean() / 2)


def _are_amplified(heights: np.ndarray, pixels: int) -> bool:
    """Say whether lone pixels are many, bright, and exponentially distributed in height.

    A photomultiplier or an EMCCD gives photons such heights. Their spread then equals their mean,
    and is under 0.6 of it for heights that are spread evenly.
    """
    above = heights[heights > 0] - heights[heights > 0].min(initial=np.inf)
    many = above.size > max(_MOST_WARM * pixels, (1 - _FALSE_DISCOVERIES) * heights.size)
    return bool(many and above.std() > (1 + 0.6) / 2 * above.mean())
