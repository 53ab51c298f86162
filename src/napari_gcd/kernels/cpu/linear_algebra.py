"""Linear algebra on flattened images. `napari_gcd.kernels.interface` describes each operation."""

import numpy as np

from napari_gcd.kernels.cpu import curves, threads
from napari_gcd.kernels.cpu.maths import nan_to_zero
from napari_gcd.kernels.jit import (
    LANES,
    Buffer,
    Index,
    Real,
    Variable,
    full_like,
    kernel,
    loop,
    masked_load,
    masked_store,
    maximum,
    minimum,
    sum_lanes,
    widen,
)
from napari_gcd.model.potentials import Curve

_CHUNK_SIZE = 4096
"""The pixels in a chunk. Summing by fixed chunks makes `dot` independent of the thread count."""


def extrapolate(x: np.ndarray, previous: np.ndarray, momentum: float) -> None:
    threads.parallel_for(_extrapolate, x.size, x.size, x, previous, float(momentum))


def combine(a: float, x: np.ndarray, b: float, y: np.ndarray) -> None:
    threads.parallel_for(_combine, x.size, x.size, float(a), x, float(b), y)


def dot(x: np.ndarray, y: np.ndarray) -> float:
    sums = np.empty(-(-x.size // _CHUNK_SIZE))
    threads.parallel_for(_dot, sums.size, x.size, x, y, sums)
    return float(sums.sum())


def curvature(curve: Curve, t: np.ndarray) -> np.ndarray:
    out = np.empty_like(t)
    threads.parallel_for(_curvature, t.size, 2 * t.size, curve, t, out)
    return out


def normal_product(
    diagonal: np.ndarray,
    shifts: tuple[int, ...],
    pair_weights: np.ndarray,
    x: np.ndarray,
    out: np.ndarray,
) -> None:
    arrays = np.array(shifts, np.int64), diagonal, pair_weights, x, out
    threads.parallel_for(_normal_product, x.size, x.size * (1 + len(shifts)), *arrays)


@kernel
def _extrapolate(first: Index, last: Index, x: Buffer, previous: Buffer, momentum: Real) -> None:
    for at in loop(first, last, LANES):
        current = masked_load(x, at, last)
        masked_store(
            previous, at, last, current + momentum * (current - masked_load(previous, at, last))
        )


@kernel
def _combine(first: Index, last: Index, a: Real, x: Buffer, b: Real, y: Buffer) -> None:
    for at in loop(first, last, LANES):
        masked_store(y, at, last, a * masked_load(x, at, last) + b * masked_load(y, at, last))


@kernel
def _dot(first: Index, last: Index, x: Buffer, y: Buffer, sums: Buffer) -> None:
    """Write to `sums` the inner product of each chunk from `first` to `last`, leaving out NaN."""
    for chunk in loop(first, last):
        running_sum, end = Variable(full_like(sums, 0)), minimum(x.size, (chunk + 1) * _CHUNK_SIZE)
        for at in loop(chunk * _CHUNK_SIZE, end, LANES):
            running_sum.value += nan_to_zero(
                widen(masked_load(x, at, end)) * widen(masked_load(y, at, end))
            )
        sums[chunk] = sum_lanes(running_sum.value)


@kernel
def _curvature(first: Index, last: Index, curve: Curve, t: Buffer, out: Buffer) -> None:
    for at in loop(first, last, LANES):
        masked_store(out, at, last, curves.curvature(curve, masked_load(t, at, last)))


@kernel
def _normal_product(
    first: Index,
    last: Index,
    shifts: Buffer,
    diagonal: Buffer,
    pair_weights: Buffer,
    x: Buffer,
    out: Buffer,
) -> None:
    size = x.size
    for start in loop(first, last, _CHUNK_SIZE):
        end = minimum(last, start + _CHUNK_SIZE)
        for at in loop(start, end, LANES):
            masked_store(out, at, end, masked_load(diagonal, at, end) * masked_load(x, at, end))
        for k in loop(shifts.size):
            for shift in (shifts[k], -shifts[k]):
                # A pair's weight is stored at the pixel that `shifts[k]` leads away from.
                stop, weight_offset = minimum(end, size - shift), k * size + minimum(shift, 0)
                for at in loop(maximum(start, -shift), stop, LANES):
                    t = masked_load(x, at, stop) - masked_load(x, at + shift, stop + shift)
                    weighted_difference = (
                        masked_load(pair_weights, weight_offset + at, weight_offset + stop) * t
                    )
                    masked_store(out, at, stop, masked_load(out, at, stop) + weighted_difference)
