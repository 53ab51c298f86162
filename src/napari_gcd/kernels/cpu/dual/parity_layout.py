"""The dual method's array layout, in which every update works on contiguous SIMD vectors.

Each row is stored as its even pixels, a short gap called the fence, and its odd pixels. The fence
stands for the pixel after the last and for the pixel before the first. One extra row stands for all
rows beyond the border. In the fences and the extra row, x is NaN, the sentinel for an absent pair,
and the dual variables are 0.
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

_FENCE_LENGTH = LANES
"""One element would do, but the odd pixels should start on a cache line."""


class Grid(NamedTuple):
    """The index arithmetic of the layout, for an image of `shape`."""

    shape: tuple[Index, ...]
    half_length: Index
    """The length of half a row, rounded up to whole SIMD vectors."""

    @classmethod
    def of(cls, shape: tuple[int, ...]) -> "Grid":
        return cls(shape, -(-shape[2] // (2 * LANES)) * LANES)

    @property
    def rows(self) -> Index:
        return self.shape[0] * self.shape[1]

    @property
    def row_stride(self) -> Index:
        return 2 * self.half_length + _FENCE_LENGTH

    @property
    def size(self) -> Index:
        """The number of elements that one image takes in the layout."""
        return (self.rows + 1) * self.row_stride

    def row(self, z: Index, y: Index) -> Index:
        """Return the index at which row (z, y) starts. Rows beyond the border map to the extra
        row."""
        depth, height, _ = self.shape
        inside = (z >= 0) & (z < depth) & (y >= 0) & (y < height)
        return where(inside, z * height + y, self.rows) * self.row_stride

    def column(self, x: Index) -> Index:
        """Return the offset of pixel `x` within its row. Pixels x + 2, x + 4, ... follow
        directly."""
        return x % 2 * (self.half_length + _FENCE_LENGTH) + x // 2


def padding(shape: tuple[int, int, int]) -> float:
    """Return the size of an image in this layout, relative to a plain array."""
    return float(Grid.of(shape).size / math.prod(shape))


def write_fences(grid: Grid, x: np.ndarray) -> None:
    """Write NaN to the extra row of `x`, and to the first element of each fence."""
    rows = x[: grid.size].reshape(-1, grid.row_stride)
    rows[-1] = rows[:, grid.half_length] = np.nan


def split(grid: Grid, image: np.ndarray, out: np.ndarray) -> None:
    """Write the plain `image` to `out` in this layout."""
    threads.parallel_for(_split, grid.rows, image.size, grid, image, out)


def join(grid: Grid, x: np.ndarray, data_range: tuple[float, float], out: np.ndarray) -> None:
    """Write `x` to `out` as a plain image, clipped to `data_range`. This undoes `split`."""
    threads.parallel_for(_join, grid.rows, out.size, grid, x, data_range, out)


def load_even_odd(grid: Grid, image: Buffer, row: Index, n: Index) -> tuple[Vector, Vector]:
    """Return the vectors of even and of odd pixels from pixel 2 n on, in a row of a plain image."""
    at, end = row * grid.shape[2] + 2 * n, (row + 1) * grid.shape[2]
    return deinterleave(masked_load(image, at, end), masked_load(image, at + LANES, end))


@kernel
def _split(first: Index, last: Index, grid: Grid, image: Buffer, out: Buffer) -> None:
    for row in loop(first, last):
        for n in loop(0, grid.half_length, LANES):
            for parity, half in enumerate(load_even_odd(grid, image, row, n)):
                store(out, row * grid.row_stride + grid.column(parity) + n, half)


@kernel
def _join(
    first: Index, last: Index, grid: Grid, x: Buffer, data_range: tuple[Real, Real], out: Buffer
) -> None:
    for row in loop(first, last):
        start, end = row * grid.shape[2], (row + 1) * grid.shape[2]
        for n in loop(0, grid.half_length, LANES):
            even, odd = (
                load(x, row * grid.row_stride + grid.column(parity) + n) for parity in (0, 1)
            )
            for at, vector in zip((0, LANES), interleave(even, odd), strict=True):
                masked_store(out, start + 2 * n + at, end, clip(vector, *data_range))
