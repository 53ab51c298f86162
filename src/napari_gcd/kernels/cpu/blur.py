"""Blur: correlation with a small kernel, and the product with a sparse matrix."""

from collections.abc import Callable
from typing import Any

import numpy as np

from napari_gcd.kernels.cpu import threads
from napari_gcd.kernels.cpu.jit import (
    LANES,
    Buffer,
    Index,
    Variable,
    filled,
    kernel,
    load,
    loop,
    maximum,
    minimum,
    read,
    store,
    when,
    where,
    write,
)
from napari_gcd.kernels.cpu.strips import mirrored, outside

Shaped = tuple[Buffer, tuple[Index, ...]]


def correlate(
    x: np.ndarray, taps: np.ndarray, start: tuple[int, ...], shape: tuple[int, ...], reflect: bool
) -> np.ndarray:
    out = np.empty(shape, x.dtype)
    arrays = [(np.ascontiguousarray(array), array.shape) for array in (x, taps, out)]

    def run(first: int, last: int) -> None:
        line, sums = np.zeros((2, shape[2] + taps.shape[2] + LANES), x.dtype)
        _correlate(first, last, *arrays, start, int(reflect), line, sums)

    threads.split(run, shape[0] * shape[1], out.size * (1 + taps.size // 4))
    return out


def multiplier(matrix: Any, dtype: np.dtype) -> Callable[[np.ndarray], np.ndarray]:
    own = matrix.astype(dtype)
    return lambda x: (own @ x.reshape(-1)).reshape(x.shape)


@kernel
def _correlate(
    first: Index,
    last: Index,
    source: Shaped,
    psf: Shaped,
    target: Shaped,
    start: tuple[Index, ...],
    reflect: Index,
    line: Buffer,
    sums: Buffer,
) -> None:
    (x, sizes), (taps, sides), (out, shape) = source, psf, target
    width, length = shape[2], shape[2] + sides[2] - 1
    lo, hi = (minimum(length, maximum(0, end - start[2])) for end in (0, sizes[2]))
    for row in loop(first, last):
        for n in loop(0, width, LANES):
            store(sums, n, filled(sums, 0))
        for tap_row in loop(sides[0] * sides[1]):
            z = row // shape[1] + start[0] + tap_row // sides[1]
            y = row % shape[1] + start[1] + tap_row % sides[1]
            near_z, near_y = mirrored(z, sizes[0]), mirrored(y, sizes[1])
            with when((reflect > 0) | (near_z == z) & (near_y == y)):
                pixels = x.after((near_z * sizes[1] + near_y) * sizes[2])
                for n in loop(lo, hi, LANES):
                    write(line, n, hi, read(pixels, start[2] + n, sizes[2]))
                for n in outside(lo, hi, length):
                    line[n] = where(reflect > 0, pixels[mirrored(n + start[2], sizes[2])], 0)
                for n in loop(0, width, LANES):
                    running = Variable(load(sums, n))
                    for c in loop(sides[2]):
                        running.value += taps[tap_row * sides[2] + c] * load(line, n + c)
                    store(sums, n, running.value)
        for n in loop(0, width, LANES):
            write(out, row * width + n, (row + 1) * width, load(sums, n))
