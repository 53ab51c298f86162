"""Blur: correlation with a small or a separable kernel, and the product with a sparse matrix."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy

from napari_gcd.kernels.cpu import threads
from napari_gcd.kernels.cpu.borders import loop_outside, mirror_index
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
from napari_gcd.model.interruption import checkpoint

# A span is the pixels that are filtered at once. Its four SIMD vectors have independent sums, so
# that an addition need not wait for the one before.
_SPAN = 4 * LANES
_VECTOR_STARTS = range(0, _SPAN, LANES)

TapTable = tuple[Buffer, Buffer, Index]
"""A 1D filter with its borders resolved: (source positions, weights, number of taps).

The two arrays are flat, with one entry for each tap of each position along the axis.
"""
ShapedBuffer = tuple[Buffer, tuple[Index, ...]]
"""A flat array and its 3D shape."""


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
    for axis_taps, size in zip(taps[:2], x.shape[:2], strict=True):
        positions = np.arange(size)[:, None] + np.arange(len(axis_taps)) - len(axis_taps) // 2
        sources = np.minimum(positions % (2 * size), (-1 - positions) % (2 * size))
        weights = np.where(reflect | (sources == positions), axis_taps, 0).astype(x.dtype)
        tables.append((sources.ravel(), weights.ravel(), len(axis_taps)))
    arguments = (
        np.ascontiguousarray(x),
        out,
        x.shape,
        *tables,
        taps[2].astype(x.dtype),
        int(reflect),
    )

    def run(first: int, last: int) -> None:
        plane = np.zeros(height * width + _SPAN, x.dtype)
        _separable(first, last, *arguments, plane, np.zeros(width + len(taps[2]) + _SPAN, x.dtype))

    threads.parallel_for(run, depth, x.size * (1 + sum(map(len, taps)) // 4))
    return out


def rfftn(x: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    return scipy.fft.rfftn(x, shape, workers=threads.available_threads())


def irfftn(spectrum: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    checkpoint()
    workers = threads.available_threads()
    # Taken apart so, the inverse needs no copy of the spectrum.
    spectrum = scipy.fft.ifftn(spectrum, shape[:2], (0, 1), overwrite_x=True, workers=workers)
    return scipy.fft.irfft(spectrum, shape[2], workers=workers)


def multiplier(matrix: Any, dtype: np.dtype) -> Callable[[np.ndarray], np.ndarray]:
    """Return a function that multiplies a flattened image by the sparse `matrix`."""
    converted = matrix.astype(dtype)
    return lambda x: (converted @ x.reshape(-1)).reshape(x.shape)


@kernel
def _correlate(
    first: Index,
    last: Index,
    source: ShapedBuffer,
    psf: ShapedBuffer,
    target: ShapedBuffer,
    start: tuple[Index, ...],
    reflect: Index,
    line: Buffer,
    sums: Buffer,
) -> None:
    """Write the rows from `first` to `last` of the correlation of `source` with `psf`.

    `line` is scratch space for one padded row of `source`, and `sums` for one row of the result.
    """
    (x, x_shape), (taps, psf_shape), (out, shape) = source, psf, target
    width, length = shape[2], shape[2] + psf_shape[2] - 1
    lo, hi = (minimum(length, maximum(0, end - start[2])) for end in (0, x_shape[2]))
    for row in loop(first, last):
        for n in loop(0, width, LANES):
            store(sums, n, full_like(sums, 0))
        for tap_row in loop(psf_shape[0] * psf_shape[1]):
            z = row // shape[1] + start[0] + tap_row // psf_shape[1]
            y = row % shape[1] + start[1] + tap_row % psf_shape[1]
            source_z, source_y = mirror_index(z, x_shape[0]), mirror_index(y, x_shape[1])
            with when((reflect > 0) | (source_z == z) & (source_y == y)):
                pixels = x.view_from((source_z * x_shape[1] + source_y) * x_shape[2])
                for n in loop(lo, hi, LANES):
                    masked_store(line, n, hi, masked_load(pixels, start[2] + n, x_shape[2]))
                for n in loop_outside(lo, hi, length):
                    line[n] = where(reflect > 0, pixels[mirror_index(n + start[2], x_shape[2])], 0)
                for n in loop(0, width, LANES):
                    running_sum = Variable(load(sums, n))
                    for k in loop(psf_shape[2]):
                        running_sum.value += taps[tap_row * psf_shape[2] + k] * load(line, n + k)
                    store(sums, n, running_sum.value)
        for n in loop(0, width, LANES):
            masked_store(out, row * width + n, (row + 1) * width, load(sums, n))


@kernel
def _separable(
    first: Index,
    last: Index,
    x: Buffer,
    out: Buffer,
    shape: tuple[Index, ...],
    z_table: TapTable,
    y_table: TapTable,
    x_taps: Buffer,
    reflect: Index,
    plane: Buffer,
    line: Buffer,
) -> None:
    """Write the planes from `first` to `last` of `out`: `x` filtered along z, y and then x.

    One plane is finished at a time, so that only the first of the three filters reads from main
    memory. `plane` and `line` are scratch space for the results of the first and the second.
    """
    width, area, radius = shape[2], shape[1] * shape[2], x_taps.size // 2
    for z in loop(first, last):
        _sum_weighted_rows(x, z_table, z, area, plane)
        for y in loop(shape[1]):
            _sum_weighted_rows(plane, y_table, y, width, line.view_from(radius))
            for n in loop_outside(radius, radius + width, width + 2 * radius):
                line[n] = where(reflect > 0, line[radius + mirror_index(n - radius, width)], 0)
            start = z * area + y * width
            for n in loop(0, width, _SPAN):
                sums = [Variable(full_like(line, 0)) for _ in _VECTOR_STARTS]
                for tap in loop(x_taps.size):
                    for running_sum, at in zip(sums, _VECTOR_STARTS, strict=True):
                        running_sum.value += x_taps[tap] * load(line, n + at + tap)
                for running_sum, at in zip(sums, _VECTOR_STARTS, strict=True):
                    masked_store(out, start + n + at, start + width, running_sum.value)


def _sum_weighted_rows(
    rows: Buffer, table: TapTable, position: Index, length: Index, out: Buffer
) -> None:
    """Write to `out` the weighted sum of `rows` that `table` gives for one `position`.

    Each row has `length` elements. `out` must hold `length` rounded up to a multiple of `_SPAN`.
    """
    sources, weights, tap_count = table
    for n in loop(0, length, _SPAN):
        sums = [Variable(full_like(out, 0)) for _ in _VECTOR_STARTS]
        for tap in loop(position * tap_count, (position + 1) * tap_count):
            weight, first = weights[tap], sources[tap] * length + n
            with when(first + _SPAN <= rows.size):
                for running_sum, at in zip(sums, _VECTOR_STARTS, strict=True):
                    running_sum.value += weight * load(rows, first + at)
            with when(first + _SPAN > rows.size):
                for running_sum, at in zip(sums, _VECTOR_STARTS, strict=True):
                    running_sum.value += weight * masked_load(rows, first + at, rows.size)
        for running_sum, at in zip(sums, _VECTOR_STARTS, strict=True):
            store(out, n + at, running_sum.value)
