"""Pixels of a sample that hold no noise: padding, saturation, and marks for missing data."""

from typing import NamedTuple

import numpy as np
import scipy

from napari_gcd.refine.holes import AREA

_MOST_VALUES = 3  # each costs the second stage a search. An image with more is a drawing
_FAR = 8.0  # a repeated extreme this many times the others' range away from them marks no data
_DRAWN = 0.3  # of the pixels in blank areas, and of the others with those values, in a drawing
_INKS = 2  # strokes of no more values than this on a blank ground are ink and paper
_SPECKLES, _LEAST_SPECKLES = 0.002, 50  # lone pixels on a floor, from which it is dark, not padding


class Blanks(NamedTuple):
    mask: np.ndarray
    padding: list[float]
    no_data: list[float]
    dark: bool
    """Whether the least value is a floor that the noise rises from, as when photons are few."""
    drawn: bool
    """Whether what is not blank is lines and letters on a blank ground, and so holds no noise."""


def find(y: np.ndarray) -> Blanks:
    """The blanks in `y`, which holds NaN where pixels are missing."""
    marks = _marks(y[np.isfinite(y)])
    marked = np.isin(y, marks) if marks else np.zeros(y.shape, bool)
    y = np.where(marked, np.nan, y) if marks else y
    floor = np.nanmin(y, initial=np.inf)
    mask, dark = _constant(y), _is_speckled(y, floor)
    if dark:
        mask &= y != floor
    values, counts = np.unique(y[mask], return_counts=True)
    others = y[np.isfinite(y) & ~mask]
    drawn = (
        not dark
        and mask.sum() > _DRAWN * y.size
        and (
            np.isin(others, values).sum() > _DRAWN * others.size or len(np.unique(others)) <= _INKS
        )
    )
    padding = values[np.argsort(-counts)[:_MOST_VALUES]].tolist()
    return Blanks(mask | marked, padding, marks, dark, bool(drawn))


def _marks(values: np.ndarray) -> list[float]:
    found = []
    for extreme in {values.min(), values.max()} if values.size else ():
        others = values[values != extreme]
        if 0 < others.size < values.size - 1:
            lo, hi = others.min(), others.max()
            if lo < hi and max(lo - extreme, extreme - hi) > _FAR * (hi - lo):
                found.append(float(extreme))
    return sorted(found)


def _constant(y: np.ndarray) -> np.ndarray:
    """The pixels in areas of one value."""
    side = AREA[min(y.ndim, 2)]
    size = [side if axis >= y.ndim - 2 and n > 1 else 1 for axis, n in enumerate(y.shape)]
    if (
        np.count_nonzero(
            (y[..., :-3] == y[..., 1:-2])
            & (y[..., 1:-2] == y[..., 2:-1])
            & (y[..., 2:-1] == y[..., 3:])
        )
        < side
    ):
        return np.zeros(y.shape, bool)
    known = np.isfinite(y)
    highest = scipy.ndimage.maximum_filter(np.where(known, y, -np.inf), size)
    centres = highest == scipy.ndimage.minimum_filter(np.where(known, y, np.inf), size)
    return scipy.ndimage.maximum_filter(centres, size) & known if centres.any() else centres


def _is_speckled(y: np.ndarray, floor: float) -> bool:
    low, lone = y == floor, y > floor
    for axis in range(y.ndim)[-2:]:
        lone &= np.roll(low, 1, axis) & np.roll(low, -1, axis)
    return int(np.count_nonzero(lone)) > max(
        _LEAST_SPECKLES, _SPECKLES * int(np.count_nonzero(y > floor))
    )
