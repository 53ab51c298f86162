"""Kernels for a joint axis: linear combinations of frames, and the noise's variance by pixel."""

import numpy as np

from napari_gcd.kernels.cpu import threads
from napari_gcd.kernels.cpu.variance import variance_at
from napari_gcd.kernels.jit import (
    LANES,
    Buffer,
    Index,
    Variable,
    aligned_zeros,
    full_like,
    kernel,
    load,
    loop,
    masked_load,
    masked_store,
    store,
    where,
)
from napari_gcd.model.wiener import Variance

_ROWS, _VECTORS = 4, 2
"""The sums that are kept in registers: for this many rows of the matrix, this many vectors each."""
_STRIP = 8 * LANES
"""The pixels of each frame that are copied at once. The strips of 64 frames fit in the L1 cache,
where the frames themselves, which often lie a power of two apart, would evict each other."""


def mix_frames(matrix: np.ndarray, frames: np.ndarray, out: np.ndarray) -> None:
    """Add to frame k of `out` the sum over t of matrix[k, t] frames[t]."""
    padded = np.zeros((len(matrix) + -len(matrix) % _ROWS, len(frames)), frames.dtype)
    padded[: len(matrix)] = matrix
    pixels = frames.size // len(frames)

    def run(first: int, last: int) -> None:
        strips = aligned_zeros(len(frames) * _STRIP, frames.dtype)
        _mix_frames(first, last, padded, len(matrix), len(frames), pixels, frames, out, strips)

    threads.parallel_for(run, -(-pixels // _STRIP), frames.size * (1 + len(matrix) // LANES))


def variance_map(x: np.ndarray, variance: Variance) -> np.ndarray:
    """Return the noise's variance at the brightness of each pixel, in the units of `variance`."""
    out = np.empty(x.shape, x.dtype)
    threads.parallel_for(_variance_map, x.size, x.size, x, out, variance)
    return out


@kernel
def _mix_frames(
    first: Index,
    last: Index,
    matrix: Buffer,
    rows: Index,
    count: Index,
    pixels: Index,
    frames: Buffer,
    out: Buffer,
    strips: Buffer,
) -> None:
    """Do the strips from `first` to `last`. The `matrix` is padded to a multiple of `_ROWS`."""
    offsets = [n * LANES for n in range(_VECTORS)]
    for start in loop(first * _STRIP, last * _STRIP, _STRIP):
        for t in loop(count):
            frame = frames.view_from(t * pixels)
            for at in range(0, _STRIP, LANES):
                store(strips, t * _STRIP + at, masked_load(frame, start + at, pixels))
        for row in loop(0, rows, _ROWS):
            for at in loop(0, _STRIP, _VECTORS * LANES):
                sums = [[Variable(full_like(strips, 0)) for _ in offsets] for _ in range(_ROWS)]
                for t in loop(count):
                    vectors = [load(strips, t * _STRIP + at + offset) for offset in offsets]
                    for k, row_sums in enumerate(sums):
                        factor = matrix[(row + k) * count + t]
                        for total, vector in zip(row_sums, vectors, strict=True):
                            total.value += factor * vector
                for k, row_sums in enumerate(sums):
                    target = out.view_from((row + k) * pixels)
                    end = where(row + k < rows, pixels, 0)
                    for total, offset in zip(row_sums, offsets, strict=True):
                        pixel = start + at + offset
                        masked_store(
                            target, pixel, end, masked_load(target, pixel, end) + total.value
                        )


@kernel
def _variance_map(first: Index, last: Index, x: Buffer, out: Buffer, variance: Variance) -> None:
    for at in loop(first, last, LANES):
        brightness = (masked_load(x, at, last) - variance.offset) * (1 / variance.unit)
        masked_store(out, at, last, variance_at(variance, brightness, 1))
