"""The arrays of the dual method, in a layout where every update is a contiguous vector operation.

Each row is stored as its even pixels, then its odd ones, and each half has a fence after it. The
partner of a pixel in any direction is then a fixed distance away. In the fences x is NaN, which
marks a pair as absent, and the dual variables are 0.
"""

import math
from typing import NamedTuple

import numpy as np

from napari_gcd.kernels.cpu import threads
from napari_gcd.kernels.cpu.compiler import inline, kernel
from napari_gcd.kernels.cpu.maths import clip
from napari_gcd.kernels.cpu.rows import frozen
from napari_gcd.kernels.cpu.simd import LANES, Pack, load, read, store, unzip, weave, write

FENCE = 16


class Grid(NamedTuple):
    shape: tuple[int, int, int]
    span: int
    """The length of half a row, in whole packs."""
    size: int
    """The length of one image."""


def grid_for(shape: tuple[int, int, int]) -> Grid:
    span = -(-shape[2] // (2 * LANES)) * LANES
    return Grid(shape, span, FENCE + 2 * shape[0] * shape[1] * (span + FENCE))


def padding(shape: tuple[int, int, int]) -> float:
    return grid_for(shape).size / math.prod(shape)


def hops(grid: Grid, offsets: np.ndarray) -> np.ndarray:
    """By parity and direction, how far the pixel at each of `offsets` is."""
    dz, dy, dx = offsets.T
    parity = np.arange(2)[:, None]
    halves = 2 * (dz * grid.shape[1] + dy) + (parity + dx) % 2 - parity
    return halves * (grid.span + FENCE) + (parity + dx) // 2


def fence(grid: Grid, x: np.ndarray) -> None:
    x[:FENCE] = x[FENCE : grid.size].reshape(-1, grid.span + FENCE)[:, grid.span :] = np.nan


def split(grid: Grid, image: np.ndarray, out: np.ndarray) -> None:
    threads.split(
        _split, image.size // grid.shape[2], image.size, grid, frozen(image, out.dtype), out
    )


def join(grid: Grid, x: np.ndarray, box: tuple[float, float], out: np.ndarray) -> None:
    """The inverse of `split`, clipped to `box`."""
    threads.split(_join, out.size // grid.shape[2], out.size, grid, x, box, out.reshape(-1))


@inline
def place(grid: Grid, row: int, parity: int) -> int:
    """Where a half of the flat row number `row` starts."""
    return FENCE + (2 * row + parity) * (grid.span + FENCE)


@inline
def halves(grid: Grid, image: np.ndarray, row: int, n: int) -> tuple[Pack, Pack]:
    """The packs at `n` of the even and the odd pixels of a row of a plain, flat image."""
    at, end = row * grid.shape[2] + 2 * n, (row + 1) * grid.shape[2]
    return unzip(read(image, at, end), read(image, at + LANES, end))


@kernel
def _split(first: int, last: int, grid: Grid, image: np.ndarray, out: np.ndarray) -> None:
    for row in range(first, last):
        for n in range(0, grid.span, LANES):
            even, odd = halves(grid, image, row, n)
            store(out, place(grid, row, 0) + n, even)
            store(out, place(grid, row, 1) + n, odd)


@kernel
def _join(
    first: int, last: int, grid: Grid, x: np.ndarray, box: tuple[float, float], out: np.ndarray
) -> None:
    for row in range(first, last):
        end = (row + 1) * grid.shape[2]
        for n in range(0, grid.span, LANES):
            low, high = weave(load(x, place(grid, row, 0) + n), load(x, place(grid, row, 1) + n))
            at = row * grid.shape[2] + 2 * n
            write(out, at, end, clip(low, box[0], box[1]))
            write(out, at + LANES, end, clip(high, box[0], box[1]))
