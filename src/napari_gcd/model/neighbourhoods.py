"""Which pixels are neighbours, and how strongly distance weakens their pair."""

import dataclasses
import functools
import itertools
import math

import numpy as np

NEIGHBOR_COUNTS = {1: (2, 2), 2: (4, 8), 3: (6, 26)}
"""By number of smoothed axes: how many neighbours there are without and with diagonals."""


@dataclasses.dataclass(frozen=True, eq=False)
class Stencil:
    """Half of a neighbourhood: one direction for each pair, on the kernels' axes (z, y, x)."""

    offsets: np.ndarray
    """Shape (directions, 3). The first nonzero entry of a row is +1; rows ascend."""
    inverse_distance: np.ndarray
    """1 / distance for each direction."""

    @property
    def diagonals(self) -> bool:
        return bool((np.abs(self.offsets).sum(axis=1) > 1).any())


@functools.lru_cache(maxsize=64)
def stencil(steps: tuple[float | None, ...], diagonals: bool, by_distance: bool) -> Stencil:
    """Return the stencil for the relative pixel sizes `steps`. None is an axis not smoothed."""
    shifts = [(0,) if step is None else (-1, 0, 1) for step in steps]
    offsets = [
        offset
        for offset in itertools.product(*shifts)
        if offset > (0, 0, 0) and (diagonals or sum(map(abs, offset)) == 1)
    ]
    inverse_distance = [
        1 / math.hypot(*(step for step, shift in zip(steps, offset, strict=True) if step and shift))
        if by_distance
        else 1.0
        for offset in offsets
    ]
    return Stencil(
        np.array(offsets, np.int64).reshape(-1, 3), np.array(inverse_distance, np.float64)
    )
