"""The arrays of the dual method, in a layout where every update is a contiguous vector operation.

Each row is stored as its even pixels, a fence, and its odd pixels. The fence stands for the pixel
after the last and for that before the first. One more row stands for all those beyond the border.
In both, x is NaN, which marks a pair as absent, and the dual variables are 0.
"""

import math
from typing import NamedTuple

import numpy as np

from napari_gcd.kernels.cpu import threads
from napari_gcd.kernels.cpu.maths import clip
from napari_gcd.kernels.jit import (
    LANES,
    Buffer,
    Index,
    Real,
    Vector,
    deinterleave,
    interleave,
    kernel,
    load,
    loop,
    masked_load,
    masked_store,
    store,
    where,
)

_FENCE = LANES  # one would do, but the odd pixels are to start on a cache line


class Grid(NamedTuple):
    shape: tuple[Index, ...]
    span: Index
    """The length of half a row, in whole packs."""

    @classmethod
    def of(cls, shape: tuple[int, ...]) -> "Grid":
        return cls(shape, -(-shape[2] // (2 * LANES)) * LANES)

    @property
    def rows(self) -> Index:
        return self.shape[0] * self.shape[1]

    @property
    def pitch(self) -> Index:
        return 2 * self.span + _FENCE

    @property
    def size(self) -> Index:
        """The length of one image."""
        return (self.rows + 1) * self.pitch

    def row(self, z: Index, y: Index) -> Index:
        """Where a row starts. It may be one beyond the border."""
        depth, height, _ = self.shape
        inside = (z >= 0) & (z < depth) & (y >= 0) & (y < height)
        return where(inside, z * height + y, self.rows) * self.pitch

    def column(self, x: Index) -> Index:
        """Where in its row the pixel `x` is. Each second pixel after it comes next."""
        return x % 2 * (self.span + _FENCE) + x // 2


def padding(shape: tuple[int, int, int]) -> float:
    return float(Grid.of(shape).size / math.prod(shape))


def fence(grid: Grid, x: np.ndarray) -> None:
    rows = x[: grid.size].reshape(-1, grid.pitch)
    rows[-1] = rows[:, grid.span] = np.nan


def split(grid: Grid, image: np.ndarray, out: np.ndarray) -> None:
    threads.parallel_for(_split, grid.rows, image.size, grid, image, out)


def join(grid: Grid, x: np.ndarray, data_range: tuple[float, float], out: np.ndarray) -> None:
    """The inverse of `split`, clipped to `data_range`."""
    threads.parallel_for(_join, grid.rows, out.size, grid, x, data_range, out)


def halves(grid: Grid, image: Buffer, row: Index, n: Index) -> tuple[Vector, Vector]:
    """The packs at `n` of the even and the odd pixels of a row of a plain, flat image."""
    at, end = row * grid.shape[2] + 2 * n, (row + 1) * grid.shape[2]
    return deinterleave(masked_load(image, at, end), masked_load(image, at + LANES, end))


@kernel
def _split(first: Index, last: Index, grid: Grid, image: Buffer, out: Buffer) -> None:
    for row in loop(first, last):
        for n in loop(0, grid.span, LANES):
            for parity, half in enumerate(halves(grid, image, row, n)):
                store(out, row * grid.pitch + grid.column(parity) + n, half)


@kernel
def _join(
    first: Index, last: Index, grid: Grid, x: Buffer, data_range: tuple[Real, Real], out: Buffer
) -> None:
    for row in loop(first, last):
        start, end = row * grid.shape[2], (row + 1) * grid.shape[2]
        for n in loop(0, grid.span, LANES):
            even, odd = (load(x, row * grid.pitch + grid.column(parity) + n) for parity in (0, 1))
            for at, pack in zip((0, LANES), interleave(even, odd), strict=True):
                masked_store(out, start + 2 * n + at, end, clip(pack, *data_range))
