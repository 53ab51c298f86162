"""Blur: correlation with a small or a separable kernel, and the product with a sparse matrix."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy

from napari_gcd.kernels.cpu import threads
from napari_gcd.kernels.cpu.borders import mirrored, outside
from napari_gcd.kernels.jit import (
    LANES,
    Buffer,
    Index,
    Variable,
    full_like,
    kernel,
    load,
    loop,
    masked_load,
    masked_store,
    maximum,
    minimum,
    store,
    when,
    where,
)

_SPAN = 4 * LANES  # pixels that are summed at once, so that no sum waits for the last
_PACKS = range(0, _SPAN, LANES)

Taps = tuple[Buffer, Buffer, Index]
"""For each place along an axis, the places that it sums and their weights; and how many."""
Shaped = tuple[Buffer, tuple[Index, ...]]


def correlate(
    x: np.ndarray, taps: np.ndarray, start: tuple[int, ...], shape: tuple[int, ...], reflect: bool
) -> np.ndarray:
    out = np.empty(shape, x.dtype)
    arrays = [(np.ascontiguousarray(array), array.shape) for array in (x, taps, out)]

    def run(first: int, last: int) -> None:
        line, sums = np.zeros((2, shape[2] + taps.shape[2] + LANES), x.dtype)
        _correlate(first, last, *arrays, start, int(reflect), line, sums)

    threads.parallel_for(run, shape[0] * shape[1], out.size * (1 + taps.size // 4))
    return out


def separable(x: np.ndarray, taps: list[np.ndarray], reflect: bool) -> np.ndarray:
    out, (depth, height, width) = np.empty(x.shape, x.dtype), x.shape
    tables = []
    for row, size in zip(taps[:2], x.shape[:2], strict=True):
        places = np.arange(size)[:, None] + np.arange(len(row)) - len(row) // 2
        sources = np.minimum(places % (2 * size), (-1 - places) % (2 * size))
        weights = np.where(reflect | (sources == places), row, 0).astype(x.dtype)
        tables.append((sources.ravel(), weights.ravel(), len(row)))
    arrays = np.ascontiguousarray(x), out, x.shape, *tables, taps[2].astype(x.dtype), int(reflect)

    def run(first: int, last: int) -> None:
        plane = np.zeros(height * width + _SPAN, x.dtype)
        _separable(first, last, *arrays, plane, np.zeros(width + len(taps[2]) + _SPAN, x.dtype))

    threads.parallel_for(run, depth, x.size * (1 + sum(map(len, taps)) // 4))
    return out


def rfftn(x: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """Transform one axis at a time, which skips the rows that are still only padding.

    Each axis is done in float64, so that the result is rounded only once for each.
    """
    dtype, workers = np.result_type(x, np.complex64), threads.available()
    spectrum = scipy.fft.rfft(x.astype(float), shape[2], workers=workers).astype(dtype, copy=False)
    for axis in (1, 0):
        wide = spectrum.astype(complex, copy=False)
        spectrum = scipy.fft.fft(wide, shape[axis], axis, workers=workers).astype(dtype, copy=False)
    return spectrum


def irfftn(spectrum: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    workers = threads.available()
    for axis in (0, 1):
        spectrum = scipy.fft.ifft(spectrum, shape[axis], axis, workers=workers)
    return scipy.fft.irfft(spectrum, shape[2], workers=workers)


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
            store(sums, n, full_like(sums, 0))
        for tap_row in loop(sides[0] * sides[1]):
            z = row // shape[1] + start[0] + tap_row // sides[1]
            y = row % shape[1] + start[1] + tap_row % sides[1]
            near_z, near_y = mirrored(z, sizes[0]), mirrored(y, sizes[1])
            with when((reflect > 0) | (near_z == z) & (near_y == y)):
                pixels = x.after((near_z * sizes[1] + near_y) * sizes[2])
                for n in loop(lo, hi, LANES):
                    masked_store(line, n, hi, masked_load(pixels, start[2] + n, sizes[2]))
                for n in outside(lo, hi, length):
                    line[n] = where(reflect > 0, pixels[mirrored(n + start[2], sizes[2])], 0)
                for n in loop(0, width, LANES):
                    running = Variable(load(sums, n))
                    for c in loop(sides[2]):
                        running.value += taps[tap_row * sides[2] + c] * load(line, n + c)
                    store(sums, n, running.value)
        for n in loop(0, width, LANES):
            masked_store(out, row * width + n, (row + 1) * width, load(sums, n))


@kernel
def _separable(
    first: Index,
    last: Index,
    x: Buffer,
    out: Buffer,
    shape: tuple[Index, ...],
    along_z: Taps,
    along_y: Taps,
    taps: Buffer,
    reflect: Index,
    plane: Buffer,
    line: Buffer,
) -> None:
    """One plane at a time, so that only the first of the three filters reads from memory."""
    width, area, reach = shape[2], shape[1] * shape[2], taps.size // 2
    for z in loop(first, last):
        _add_rows(x, along_z, z, area, plane)
        for y in loop(shape[1]):
            _add_rows(plane, along_y, y, width, line.after(reach))
            for n in outside(reach, reach + width, width + 2 * reach):
                line[n] = where(reflect > 0, line[reach + mirrored(n - reach, width)], 0)
            start = z * area + y * width
            for n in loop(0, width, _SPAN):
                sums = [Variable(full_like(line, 0)) for _ in _PACKS]
                for tap in loop(taps.size):
                    for running, at in zip(sums, _PACKS, strict=True):
                        running.value += taps[tap] * load(line, n + at + tap)
                for running, at in zip(sums, _PACKS, strict=True):
                    masked_store(out, start + n + at, start + width, running.value)


def _add_rows(rows: Buffer, table: Taps, place: Index, length: Index, out: Buffer) -> None:
    """Store in `out`, which has room for a whole last span, the weighted sum for one `place`."""
    sources, weights, count = table
    for n in loop(0, length, _SPAN):
        sums = [Variable(full_like(out, 0)) for _ in _PACKS]
        for tap in loop(place * count, (place + 1) * count):
            weight, first = weights[tap], sources[tap] * length + n
            with when(first + _SPAN <= rows.size):
                for running, at in zip(sums, _PACKS, strict=True):
                    running.value += weight * load(rows, first + at)
            with when(first + _SPAN > rows.size):
                for running, at in zip(sums, _PACKS, strict=True):
                    running.value += weight * masked_load(rows, first + at, rows.size)
        for running, at in zip(sums, _PACKS, strict=True):
            store(out, n + at, running.value)
