"""Blur: correlation with a small kernel, and the product with a sparse matrix."""

from collections.abc import Callable
from typing import Any

import numpy as np

from napari_gcd.kernels.cpu import threads
from napari_gcd.kernels.cpu.compiler import inline, kernel
from napari_gcd.kernels.cpu.simd import LANES, load, read, store, write
from napari_gcd.kernels.cpu.strips import mirrored


def correlate(
    x: np.ndarray, taps: np.ndarray, start: tuple[int, ...], shape: tuple[int, ...], reflect: bool
) -> np.ndarray:
    out = np.empty(shape, x.dtype)

    def run(first: int, last: int) -> None:
        line, sums = np.zeros((2, shape[2] + taps.shape[2] + LANES), x.dtype)
        source, target = (x.reshape(-1), x.shape), (out.reshape(-1), shape)
        _correlate(first, last, *source, taps, start, reflect, *target, line, sums)

    threads.split(run, shape[0] * shape[1], out.size * (1 + taps.size // 4))
    return out


def multiplier(matrix: Any, dtype: np.dtype) -> Callable[[np.ndarray], np.ndarray]:
    own = matrix.astype(dtype)
    return lambda x: (own @ x.reshape(-1)).reshape(x.shape)


@inline
def _source(at: int, size: int, reflect: bool) -> int:
    """Which pixel stands at `at`, or -1 for none."""
    return mirrored(at, size) if reflect or 0 <= at < size else -1


@kernel
def _correlate(
    first: int,
    last: int,
    x: np.ndarray,
    sizes: tuple[int, ...],
    taps: np.ndarray,
    start: tuple[int, ...],
    reflect: bool,
    out: np.ndarray,
    shape: tuple[int, ...],
    line: np.ndarray,
    sums: np.ndarray,
) -> None:
    width, length = shape[2], shape[2] + taps.shape[2] - 1
    lo, hi = min(length, max(0, -start[2])), min(length, max(0, sizes[2] - start[2]))
    for row in range(first, last):
        sums[:] = 0
        for a in range(taps.shape[0]):
            z = _source(row // shape[1] + start[0] + a, sizes[0], reflect)
            for b in range(taps.shape[1]):
                y = _source(row % shape[1] + start[1] + b, sizes[1], reflect)
                if z < 0 or y < 0:
                    continue
                base = (z * sizes[1] + y) * sizes[2]
                for n in range(lo, hi, LANES):
                    write(line, n, hi, read(x, base + start[2] + n, base + sizes[2]))
                for outside in range(lo + length - hi):
                    n = outside if outside < lo else outside - lo + hi
                    column = _source(n + start[2], sizes[2], reflect)
                    line[n] = x[base + column] if column >= 0 else 0
                for n in range(0, width, LANES):
                    running = load(sums, n)
                    for c in range(taps.shape[2]):
                        running += taps[a, b, np.uint64(c)] * load(line, n + c)
                    store(sums, n, running)
        for n in range(0, width, LANES):
            write(out, row * width + n, (row + 1) * width, load(sums, n))
