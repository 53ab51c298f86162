"""Blanks, the pixels of a sample that hold no noise: padding, clipped values and sentinels.

A sentinel is a far-out value that stands for missing data.
"""

from typing import NamedTuple

import numpy as np
import scipy

from napari_gcd.noise.tolerances import MIN_SAMPLES, NEGLIGIBLE, Z_UNLIKELY

MIN_AREA_SIDE = {1: 25, 2: 7}
"""By the number of axes: the side of a line or square of one value that noise does not make by
chance."""
_MAX_PADDING_VALUES = 3
"""The most padding values that are recorded. Each costs the second stage a search, and an image
with more is a drawing."""
_SENTINEL_DISTANCE = 8.0
"""A repeated extreme value is a sentinel if it lies this many times the range of the other values
away from them."""
_DRAWING_FRACTION = 0.3
"""In a drawing, constant areas cover more than this fraction of the pixels, and more than this
fraction of the other pixels have the values of those areas."""


class Blanks(NamedTuple):
    mask: np.ndarray
    """The mask of the padding and the sentinels."""
    padding: list[float]
    no_data: list[float]
    clipped: np.ndarray
    """The mask of the pixels at the least or the largest value, if pixels pile up on that value."""
    step: float
    """The step between grey levels, or 0 if the values are not rounded."""
    dark_background: bool
    """Whether the least value is a background that the image rises from, as if photons are few."""
    is_drawing: bool
    """Whether the image is lines and letters on a blank background, and so holds no noise."""


def find(y: np.ndarray) -> Blanks:
    """Find the blanks in `y`, which holds NaN where pixels are missing."""
    values, counts = np.unique(y[np.isfinite(y)], return_counts=True)
    sentinels = _find_sentinels(values, counts)
    is_sentinel = np.isin(y, sentinels) if sentinels else np.zeros(y.shape, bool)
    if sentinels:
        y, is_data = np.where(is_sentinel, np.nan, y), ~np.isin(values, sentinels)
        values, counts = values[is_data], counts[is_data]
    mask, step = _constant_areas(y), _grey_level_step(values, counts)
    clipped = np.zeros(y.shape, bool)
    if len(values) == 2:
        dark_background = bool(values[1] - values[0] == 1) and _are_single_photons(y == values[1])
    else:
        dark_background = (
            len(values) > 2 and bool(counts[0] > 1) and _is_dark_background(y, values[0], step)
        )
    if dark_background:
        mask &= y != values[0]
    for direction in (slice(None), slice(None, None, -1)):
        if piles_up(counts[direction]):
            clipped |= y == values[direction][0]
    area_values, area_sizes = np.unique(y[mask], return_counts=True)
    others = y[np.isfinite(y) & ~mask]
    is_drawing = mask.sum() > _DRAWING_FRACTION * y.size and (
        np.isin(others, area_values).sum() > _DRAWING_FRACTION * others.size
        or len(np.unique(others)) <= 2  # ink and paper
    )
    padding = area_values[np.argsort(-area_sizes)[:_MAX_PADDING_VALUES]].tolist()
    return Blanks(
        mask | is_sentinel,
        padding,
        sentinels,
        clipped,
        step,
        dark_background,
        bool(is_drawing) and not dark_background,
    )


def piles_up(counts: np.ndarray) -> bool:
    """Say whether `counts[0]` exceeds `counts[1]` by more than chance would explain."""
    if len(counts) < 2:
        return False
    return bool(counts[0] - counts[1] > Z_UNLIKELY * np.sqrt(counts[0] + counts[1]))


def _find_sentinels(values: np.ndarray, counts: np.ndarray) -> list[float]:
    """Return the sentinels among the distinct, ascending `values`, which occur `counts` times."""
    sentinels = []
    for end, others in ((0, values[1:]), (-1, values[:-1])) if len(values) > 2 else ():
        distance = max(others[0] - values[end], values[end] - others[-1])
        if counts[end] > 1 and distance > _SENTINEL_DISTANCE * (others[-1] - others[0]):
            sentinels.append(float(values[end]))
    return sentinels


def _grey_level_step(values: np.ndarray, counts: np.ndarray) -> float:
    """Return the step of the grid on which nearly all pixels lie, or 0 if there is none.

    The distinct, ascending `values` occur `counts` times.
    """
    repeated = counts > 1
    if np.count_nonzero(repeated) > 1 and counts[~repeated].sum() < NEGLIGIBLE * counts.sum():
        gaps = np.diff(values[repeated])
        steps = gaps / gaps.min()
        if np.mean(np.abs(steps - np.rint(steps)) < NEGLIGIBLE) > 1 - NEGLIGIBLE:
            return float(gaps.min())
    return float(values.size and (values == np.rint(values)).all())


def _constant_areas(y: np.ndarray) -> np.ndarray:
    """Return the mask of the pixels in areas of one value."""
    side = MIN_AREA_SIDE[min(y.ndim, 2)]
    size = [side if axis >= y.ndim - 2 and n > 1 else 1 for axis, n in enumerate(y.shape)]
    equals_next = y[..., 1:] == y[..., :-1]
    runs_of_four = equals_next[..., :-2] & equals_next[..., 1:-1] & equals_next[..., 2:]
    if np.count_nonzero(runs_of_four) < side:
        return np.zeros(y.shape, bool)
    valid = np.isfinite(y)
    highest = scipy.ndimage.maximum_filter(np.where(valid, y, -np.inf), size)
    centres = highest == scipy.ndimage.minimum_filter(np.where(valid, y, np.inf), size)
    return scipy.ndimage.maximum_filter(centres, size) & valid if centres.any() else centres


def _are_single_photons(ones: np.ndarray) -> bool:
    """Say whether the mask `ones` is scattered like single photons, with no lines or areas."""
    views = (np.moveaxis(ones, axis, 0) for axis in range(ones.ndim))
    adjacent_pairs = max(np.count_nonzero(mask[1:] & mask[:-1]) for mask in views)
    return bool(MIN_SAMPLES <= ones.sum() > adjacent_pairs / (2 * NEGLIGIBLE))


def _is_dark_background(y: np.ndarray, minimum: float, step: float) -> bool:
    """Say whether the image rises from its `minimum` by single steps, or gradually.

    An image rises like that from a dark background. Beside padding, it jumps to its full height.
    """
    at_minimum = y == minimum
    first_rim = (y > minimum) & (np.roll(at_minimum, 1, -1) | np.roll(at_minimum, -1, -1))
    second_rim = (
        (y > minimum) & ~first_rim & (np.roll(first_rim, 1, -1) | np.roll(first_rim, -1, -1))
    )
    first_rise, second_rise = (
        np.median(y[rim]) - minimum if rim.any() else 0 for rim in (first_rim, second_rim)
    )
    by_steps = first_rim.any() and np.quantile(y[first_rim], 1 / 4) - minimum < 1.5 * step
    return bool(by_steps or 0 < first_rise < second_rise / 2)
