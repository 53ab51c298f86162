"""Pixels of a sample that hold no noise: padding, clipped values, and marks for missing data."""

from typing import NamedTuple

import numpy as np
import scipy

from napari_gcd.noise.tolerances import MIN_SAMPLES, NEGLIGIBLE, Z_UNLIKELY

AREA = {1: 25, 2: 7}
"""The side of a line or a square of one value that noise does not make by chance."""
_MOST_VALUES = 3  # of padding: each costs the second stage a search. More make a drawing
_FAR = 8.0  # a repeated extreme this many times the others' range away from them marks no data
_DRAWN = 0.3  # of the pixels in blank areas, and of the others with those values, in a drawing


class Blanks(NamedTuple):
    mask: np.ndarray
    """Of the padding and the marks."""
    padding: list[float]
    no_data: list[float]
    clipped: np.ndarray
    """The mask of the pixels at a least or a largest value on which the image piles up."""
    step: float
    """Between grey levels, or 0 if the values are not rounded."""
    dark: bool
    """Whether the least value is a ground that the image rises from, as where photons are few."""
    drawn: bool
    """Whether what is not blank is lines and letters on a blank ground, and so holds no noise."""


def find(y: np.ndarray) -> Blanks:
    """Find the blanks in `y`, which holds NaN where pixels are missing."""
    values, counts = np.unique(y[np.isfinite(y)], return_counts=True)
    marks = _marks(values, counts)
    marked = np.isin(y, marks) if marks else np.zeros(y.shape, bool)
    if marks:
        y, kept = np.where(marked, np.nan, y), ~np.isin(values, marks)
        values, counts = values[kept], counts[kept]
    mask, step, clipped = _constant(y), _step(values, counts), np.zeros(y.shape, bool)
    if len(values) == 2:
        dark = bool(values[1] - values[0] == 1) and _are_single_photons(y == values[1])
    else:
        dark = len(values) > 2 and bool(counts[0] > 1) and _is_ground(y, values[0], step)
    if dark:
        mask &= y != values[0]
    for end in (slice(None), slice(None, None, -1)):
        if piles_up(counts[end]):
            clipped |= y == values[end][0]
    blank, sizes = np.unique(y[mask], return_counts=True)
    others = y[np.isfinite(y) & ~mask]
    drawn = mask.sum() > _DRAWN * y.size and (
        np.isin(others, blank).sum() > _DRAWN * others.size
        or len(np.unique(others)) <= 2  # ink and paper
    )
    padding = blank[np.argsort(-sizes)[:_MOST_VALUES]].tolist()
    return Blanks(mask | marked, padding, marks, clipped, step, dark, bool(drawn) and not dark)


def piles_up(counts: np.ndarray) -> bool:
    """Say whether the first of the values with these `counts` is commoner than the next."""
    if len(counts) < 2:
        return False
    return bool(counts[0] - counts[1] > Z_UNLIKELY * np.sqrt(counts[0] + counts[1]))


def _marks(values: np.ndarray, counts: np.ndarray) -> list[float]:
    found = []
    for end, others in ((0, values[1:]), (-1, values[:-1])) if len(values) > 2 else ():
        distance = max(others[0] - values[end], values[end] - others[-1])
        if counts[end] > 1 and distance > _FAR * (others[-1] - others[0]):
            found.append(float(values[end]))
    return found


def _step(values: np.ndarray, counts: np.ndarray) -> float:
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


def _constant(y: np.ndarray) -> np.ndarray:
    """Return the mask of the pixels in areas of one value."""
    side = AREA[min(y.ndim, 2)]
    size = [side if axis >= y.ndim - 2 and n > 1 else 1 for axis, n in enumerate(y.shape)]
    same = y[..., 1:] == y[..., :-1]
    if np.count_nonzero(same[..., :-2] & same[..., 1:-1] & same[..., 2:]) < side:
        return np.zeros(y.shape, bool)
    known = np.isfinite(y)
    highest = scipy.ndimage.maximum_filter(np.where(known, y, -np.inf), size)
    centres = highest == scipy.ndimage.minimum_filter(np.where(known, y, np.inf), size)
    return scipy.ndimage.maximum_filter(centres, size) & known if centres.any() else centres


def _are_single_photons(ones: np.ndarray) -> bool:
    """Say whether the mask `ones` is scattered, as few photons are, and no lines or areas."""
    along = (np.moveaxis(ones, axis, 0) for axis in range(ones.ndim))
    pairs = max(np.count_nonzero(mask[1:] & mask[:-1]) for mask in along)
    return bool(MIN_SAMPLES <= ones.sum() > pairs / (2 * NEGLIGIBLE))


def _is_ground(y: np.ndarray, least: float, step: float) -> bool:
    """Say whether the image rises from its `least` value by single steps, or gradually.

    Beside padding, it starts at its full height.
    """
    low = y == least
    first = (y > least) & (np.roll(low, 1, -1) | np.roll(low, -1, -1))
    second = (y > least) & ~first & (np.roll(first, 1, -1) | np.roll(first, -1, -1))
    near, far = (np.median(y[rim]) - least if rim.any() else 0 for rim in (first, second))
    by_steps = first.any() and np.quantile(y[first], 1 / 4) - least < 1.5 * step
    return bool(by_steps or 0 < near < far / 2)
