"""A buffer for a row and its surroundings, which frees the loop over neighbours of special cases.

Before a kernel works on a row, `fill_buffer` copies that row and the rows around it to a small
buffer, each split into its even and its odd pixels and padded with NaN. In the buffer, a SIMD
vector of pixels from one group is contiguous, each neighbour is at a fixed offset, and a neighbour
past the border looks like a missing pixel. The image itself keeps the user's layout, and needs no
copy.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from napari_gcd.kernels.cpu import threads
from napari_gcd.kernels.cpu.curves import curvature
from napari_gcd.kernels.cpu.maths import nan_to_zero
from napari_gcd.kernels.jit import (
    LANES,
    Buffer,
    Index,
    Real,
    Variable,
    Vector,
    aligned_zeros,
    deinterleave,
    full_like,
    interleave,
    load,
    loop,
    masked_load,
    masked_store,
    not_nan,
    prefetch,
    store,
    where,
)
from napari_gcd.model.checks import Array
from napari_gcd.model.neighbourhoods import Stencil
from napari_gcd.model.potentials import Curve
from napari_gcd.model.problem import Problem

# A slot of the buffer holds one row. The first four hold the current row of y, of the weights, of
# the blurred x and of x. The neighbouring rows of x follow, and then kappa for each row of x.
Y_SLOT, WEIGHTS_SLOT, BLURRED_SLOT, X_SLOT = range(4)


class Terms(NamedTuple):
    """The terms of a `Problem`'s cost and the layout of its row buffer, as a kernel takes them."""

    shape: tuple[Index, ...]
    y: Array
    weights: Array | None
    kappa: Array | None
    strength: Real
    """The factor of the penalty, 2 beta."""
    psi: Curve
    phi: Curve
    bounds: tuple[Real, Real]
    data_range: tuple[Real, Real]
    pitch: Index
    """The length of half a slot: the pixels of one parity, and the NaN padding before them."""
    row_offsets: Array
    """Flat pairs (dz, dy) of the buffered rows: the current row, rows ahead, then rows behind."""
    neighbour_offsets: Array
    """For each parity, the offset in the buffer to each neighbour: those ahead, then behind."""
    inverse_distance: Array
    """1 / distance for each neighbour."""

    @classmethod
    def of(cls, problem: Problem) -> "Terms":
        tables = _buffer_layout(problem.stencil, problem.y.shape[2], problem.y.dtype)
        model = 2.0 * problem.beta, problem.psi, problem.phi, problem.bounds, problem.data_range
        return cls(problem.y.shape, problem.y, problem.weights, problem.kappa, *model, *tables)

    @property
    def buffered_rows(self) -> Index:
        """The number of rows of x in the buffer, the current row included."""
        return self.row_offsets.size // 2

    def work(self, rows: int) -> int:
        """Return the work of visiting `rows` rows, in the unit of `threads`."""
        return int(rows * self.shape[2] * (self.inverse_distance.size + 2))

    def new_buffer(self) -> np.ndarray:
        """Return a row buffer for one thread, filled with NaN."""
        slots = X_SLOT + self.buffered_rows * (1 if self.kappa is None else 2)
        buffer = aligned_zeros(2 * slots * self.pitch + LANES, self.y.dtype)
        buffer.fill(np.nan)
        return buffer


class Pixels(NamedTuple):
    """A SIMD vector of pixels of one parity in the current row. `at` is its index in the buffer."""

    at: Index
    parity: Index
    x: Vector
    y: Vector
    w: Vector
    kappa: Vector


def sum_over_rows(function: Callable[..., None], problem: Problem, *arguments: Any) -> float:
    """Run a kernel over all rows in parallel, and return the total of its results.

    ``function(first, last, terms, buffer, *arguments, sums)`` must write ``sums[row]`` for each row
    from `first` to `last`.
    """
    terms, sums = Terms.of(problem), np.empty(problem.y.shape[:2])

    def run(first: int, last: int) -> None:
        function(first, last, terms, terms.new_buffer(), *arguments, sums)

    threads.parallel_for(run, sums.size, terms.work(sums.size))
    return float(sums.sum())


@functools.lru_cache(maxsize=64)
def _buffer_layout(
    stencil: Stencil, width: int, dtype: np.dtype
) -> tuple[int, np.ndarray, np.ndarray, np.ndarray]:
    """Return `pitch`, `row_offsets`, `neighbour_offsets` and `inverse_distance` for `Terms`."""
    pitch = -(-width // (2 * LANES)) * LANES + LANES
    offsets = [*stencil.offsets.tolist(), *(-stencil.offsets).tolist()]
    row_offsets = list(dict.fromkeys([(0, 0), *((dz, dy) for dz, dy, _ in offsets)]))
    neighbour_offsets = [
        [
            (2 * row_offsets.index((dz, dy)) + (parity + dx) % 2 - parity) * pitch
            + (parity + dx) // 2
            for dz, dy, dx in offsets
        ]
        for parity in (0, 1)
    ]
    inverse_distance = np.tile(stencil.inverse_distance, 2).astype(dtype)
    return (
        pitch,
        np.array(row_offsets, np.int64),
        np.array(neighbour_offsets, np.int64),
        inverse_distance,
    )


def _slot_start(terms: Terms, slot: Index, parity: Index) -> Index:
    """Return the index in the buffer of the first pixel of one parity in `slot`."""
    return (2 * slot + parity) * terms.pitch + LANES


def copy_to_slot(
    terms: Terms, buffer: Buffer, slot: Index, array: Buffer, z: Index, y: Index
) -> None:
    """Copy row (z, y) of `array` to `slot`, split by parity. A row outside the image is NaN."""
    depth, height, width = terms.shape
    source, target = (z * height + y) * width, _slot_start(terms, slot, 0)
    length = where((z >= 0) & (z < depth) & (y >= 0) & (y < height), width, 0)
    unmasked_length = length // (2 * LANES) * LANES

    def store_by_parity(n: Index, low: Vector, high: Vector) -> None:
        for parity, half in enumerate(deinterleave(low, high)):
            store(buffer, target + parity * terms.pitch + n, half)

    for n in loop(0, unmasked_length, LANES):
        store_by_parity(n, load(array, source + 2 * n), load(array, source + 2 * n + LANES))
    for n in loop(unmasked_length, terms.pitch - LANES, LANES):
        store_by_parity(
            n, *(masked_load(array, source + 2 * n + at, source + length) for at in (0, LANES))
        )


def copy_row_back(terms: Terms, buffer: Buffer, x: Buffer, row: Index) -> None:
    """Copy the current row of x from the buffer back to the flat row number `row` of `x`."""
    source, target, width = _slot_start(terms, X_SLOT, 0), row * terms.shape[2], terms.shape[2]
    for n in loop(0, terms.pitch - LANES, LANES):
        low, high = interleave(load(buffer, source + n), load(buffer, source + terms.pitch + n))
        masked_store(x, target + 2 * n, target + width, low)
        masked_store(x, target + 2 * n + LANES, target + width, high)


def fill_buffer(
    terms: Terms, buffer: Buffer, x: Buffer, z: Index, y: Index, include_behind: bool
) -> None:
    """Copy to the buffer all that row (z, y) needs; the rows behind only if `include_behind`."""
    count = terms.buffered_rows
    copy_to_slot(terms, buffer, Y_SLOT, terms.y, z, y)
    if terms.weights is not None:
        copy_to_slot(terms, buffer, WEIGHTS_SLOT, terms.weights, z, y)
    for n in loop(count if include_behind else (count + 1) // 2):
        position = z + terms.row_offsets[2 * n], y + terms.row_offsets[2 * n + 1]
        copy_to_slot(terms, buffer, X_SLOT + n, x, *position)
        if terms.kappa is not None:
            copy_to_slot(terms, buffer, X_SLOT + count + n, terms.kappa, *position)


def prefetch_row(terms: Terms, array: Buffer, row: Index, pixels: Pixels) -> None:
    """Prefetch the stretch of `array`'s flat row number `row` that corresponds to `pixels`.

    Memory is then read while the arithmetic runs. The calls for all the vectors of the current row
    together cover the whole of `row`.
    """
    n = pixels.at - _slot_start(terms, X_SLOT, pixels.parity)
    prefetch(array, row * terms.shape[2] + 2 * n + pixels.parity * LANES)


def pixel_vectors(terms: Terms, buffer: Buffer, parity: Index) -> Iterator[Pixels]:
    """Loop over the current row's pixels of one parity, a SIMD vector at a time."""
    start, one = _slot_start(terms, X_SLOT, parity), full_like(buffer, 1)
    for at in loop(start, start + terms.pitch - LANES, LANES):
        w = one if terms.weights is None else load_from_slot(terms, buffer, at, WEIGHTS_SLOT)
        kappa = one if terms.kappa is None else _load_kappa(terms, buffer, at)
        yield Pixels(
            at, parity, load(buffer, at), load_from_slot(terms, buffer, at, Y_SLOT), w, kappa
        )


def load_from_slot(terms: Terms, buffer: Buffer, at: Index, slot: Index) -> Vector:
    """Return the vector in `slot` that corresponds to index `at` in `X_SLOT`."""
    return load(buffer, at + 2 * (slot - X_SLOT) * terms.pitch)


def _load_kappa(terms: Terms, buffer: Buffer, at: Index) -> Vector:
    """Return kappa for the vector of x at index `at` of the buffer."""
    return load_from_slot(terms, buffer, at, X_SLOT + terms.buffered_rows)


def load_pair(
    terms: Terms, buffer: Buffer, pixels: Pixels, x: Vector, k: Index
) -> tuple[Vector, Vector]:
    """Return x - x_l and kappa_l / distance, where l is neighbour number `k` of `pixels`.

    The difference is NaN where either pixel is missing or outside the image.
    """
    at = pixels.at + terms.neighbour_offsets[pixels.parity * terms.inverse_distance.size + k]
    coupling = terms.inverse_distance[k]
    if terms.kappa is not None:
        coupling *= _load_kappa(terms, buffer, at)
    return x - load(buffer, at), coupling


def penalty_parabola(
    terms: Terms, buffer: Buffer, pixels: Pixels, x: Vector
) -> tuple[Vector, Vector]:
    """Return the slope and the curvature of the majorizer of the pixels' penalty at `x`.

    These are the two sums in (15) of McGaffin and Fessler (2015), with Huber's curvature.
    """
    slope, hessian = Variable(full_like(x, 0)), Variable(full_like(x, 0))
    for first in loop(0, terms.inverse_distance.size, 2):
        for k in (first, first + 1):  # two independent neighbours hide each other's latency
            t, coupling = load_pair(terms, buffer, pixels, x, k)
            omega = where(not_nan(t), curvature(terms.psi, t, coupling), 0)
            slope.value += omega * nan_to_zero(t)
            hessian.value += omega
    strength = terms.strength * pixels.kappa
    return strength * slope.value, strength * hessian.value
