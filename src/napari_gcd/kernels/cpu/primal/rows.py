"""A row and its surroundings, staged so that the loop over neighbours is free of special cases.

Before a kernel works on a row, `stage` copies it and the rows around it to a small buffer, each
split into its even and its odd pixels and fenced with NaN. There, a pack of pixels from one group
is contiguous, each of its neighbours is a fixed distance away, and a neighbour past the border
looks like a missing one. The image itself keeps the user's layout, and needs no copy.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from napari_gcd.kernels.cpu import threads
from napari_gcd.kernels.cpu.curves import curvature
from napari_gcd.kernels.cpu.maths import or_zero
from napari_gcd.kernels.jit import (
    LANES,
    Buffer,
    Index,
    Real,
    Variable,
    Vector,
    aligned,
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

# The buffer's slots: these three, the row of x, the rows around it, then the same rows of kappa.
Y, WEIGHTS, SPARE, OWN = range(4)


class Terms(NamedTuple):
    """A problem in the form that a kernel takes."""

    shape: tuple[Index, ...]
    y: Array
    weights: Array | None
    kappa: Array | None
    strength: Real
    """2 beta."""
    psi: Curve
    phi: Curve
    bounds: tuple[Real, Real]
    data_range: tuple[Real, Real]
    pitch: Index
    """The length of half a slot: one parity of a row and the fence before it."""
    around: Array
    """dz and dy of the staged rows, in turn: the row itself, those ahead, those behind."""
    hops: Array
    """By parity, how far each neighbour is in the buffer: those ahead, then those behind."""
    inverse_distance: Array
    """1 / distance for each neighbour."""

    @classmethod
    def of(cls, p: Problem) -> "Terms":
        tables = _geometry(p.stencil, p.y.shape[2], p.y.dtype)
        model = 2.0 * p.beta, p.psi, p.phi, p.bounds, p.data_range
        return cls(p.y.shape, p.y, p.weights, p.kappa, *model, *tables)

    @property
    def staged_rows(self) -> Index:
        return self.around.size // 2

    def work(self, rows: int) -> int:
        return int(rows * self.shape[2] * (self.inverse_distance.size + 2))

    def new_buffer(self) -> np.ndarray:
        slots = OWN + self.staged_rows * (1 if self.kappa is None else 2)
        buffer = aligned(2 * slots * self.pitch + LANES, self.y.dtype)
        buffer.fill(np.nan)
        return buffer


class Pixels(NamedTuple):
    """A pack of pixels of one parity in the staged row."""

    at: Index
    parity: Index
    x: Vector
    y: Vector
    w: Vector
    kappa: Vector


def summed_over_rows(function: Callable[..., None], problem: Problem, *arguments: Any) -> float:
    """The total of ``function(first, last, terms, buffer, *arguments, sums)``, a sum to a row."""
    terms, sums = Terms.of(problem), np.empty(problem.y.shape[:2])

    def run(first: int, last: int) -> None:
        function(first, last, terms, terms.new_buffer(), *arguments, sums)

    threads.parallel_for(run, sums.size, terms.work(sums.size))
    return float(sums.sum())


@functools.lru_cache(maxsize=64)
def _geometry(
    stencil: Stencil, width: int, dtype: np.dtype
) -> tuple[int, np.ndarray, np.ndarray, np.ndarray]:
    pitch = -(-width // (2 * LANES)) * LANES + LANES
    offsets = [*stencil.offsets.tolist(), *(-stencil.offsets).tolist()]
    around = list(dict.fromkeys([(0, 0), *((dz, dy) for dz, dy, _ in offsets)]))
    hops = [
        [
            (2 * around.index((dz, dy)) + (parity + dx) % 2 - parity) * pitch + (parity + dx) // 2
            for dz, dy, dx in offsets
        ]
        for parity in (0, 1)
    ]
    inverse_distance = np.tile(stencil.inverse_distance, 2).astype(dtype)
    return pitch, np.array(around, np.int64), np.array(hops, np.int64), inverse_distance


def _start_of(terms: Terms, slot: Index, parity: Index) -> Index:
    return (2 * slot + parity) * terms.pitch + LANES


def stage_row(terms: Terms, buffer: Buffer, slot: Index, array: Buffer, z: Index, y: Index) -> None:
    depth, height, width = terms.shape
    source, target = (z * height + y) * width, _start_of(terms, slot, 0)
    length = where((z >= 0) & (z < depth) & (y >= 0) & (y < height), width, 0)
    whole = length // (2 * LANES) * LANES

    def put(n: Index, low: Vector, high: Vector) -> None:
        for parity, half in enumerate(deinterleave(low, high)):
            store(buffer, target + parity * terms.pitch + n, half)

    for n in loop(0, whole, LANES):
        put(n, load(array, source + 2 * n), load(array, source + 2 * n + LANES))
    for n in loop(whole, terms.pitch - LANES, LANES):
        put(n, *(masked_load(array, source + 2 * n + at, source + length) for at in (0, LANES)))


def unstage_row(terms: Terms, buffer: Buffer, x: Buffer, row: Index) -> None:
    """Copy the row's own slot back to the flat row number `row`."""
    source, target, width = _start_of(terms, OWN, 0), row * terms.shape[2], terms.shape[2]
    for n in loop(0, terms.pitch - LANES, LANES):
        low, high = interleave(load(buffer, source + n), load(buffer, source + terms.pitch + n))
        masked_store(x, target + 2 * n, target + width, low)
        masked_store(x, target + 2 * n + LANES, target + width, high)


def stage(terms: Terms, buffer: Buffer, x: Buffer, z: Index, y: Index, behind: bool) -> None:
    """Stage all that the row (z, y) needs, with the rows behind it only if `behind`."""
    count = terms.staged_rows
    stage_row(terms, buffer, Y, terms.y, z, y)
    if terms.weights is not None:
        stage_row(terms, buffer, WEIGHTS, terms.weights, z, y)
    for n in loop(count if behind else (count + 1) // 2):
        near = z + terms.around[2 * n], y + terms.around[2 * n + 1]
        stage_row(terms, buffer, OWN + n, x, *near)
        if terms.kappa is not None:
            stage_row(terms, buffer, OWN + count + n, terms.kappa, *near)


def fetch_ahead(terms: Terms, array: Buffer, row: Index, pixels: Pixels) -> None:
    """Ask for a share of the flat row number `row`, so that memory works while the arithmetic
    does. Over one row's packs, the shares add up to the whole."""
    n = pixels.at - _start_of(terms, OWN, pixels.parity)
    prefetch(array, row * terms.shape[2] + 2 * n + pixels.parity * LANES)


def packs(terms: Terms, buffer: Buffer, parity: Index) -> Iterator[Pixels]:
    """A loop over the staged row's pixels of one parity."""
    start, one = _start_of(terms, OWN, parity), full_like(buffer, 1)
    for at in loop(start, start + terms.pitch - LANES, LANES):
        w = one if terms.weights is None else in_slot(terms, buffer, at, WEIGHTS)
        kappa = one if terms.kappa is None else _kappa(terms, buffer, at)
        yield Pixels(at, parity, load(buffer, at), in_slot(terms, buffer, at, Y), w, kappa)


def in_slot(terms: Terms, buffer: Buffer, at: Index, slot: Index) -> Vector:
    """The pack in another slot that matches `at` in the row's own."""
    return load(buffer, at + 2 * (slot - OWN) * terms.pitch)


def _kappa(terms: Terms, buffer: Buffer, at: Index) -> Vector:
    return in_slot(terms, buffer, at, OWN + terms.staged_rows)


def pair(
    terms: Terms, buffer: Buffer, pixels: Pixels, x: Vector, k: Index
) -> tuple[Vector, Vector]:
    """x - x_l and kappa_l / distance for neighbour `k`. The first is NaN where there is no pair."""
    at = pixels.at + terms.hops[pixels.parity * terms.inverse_distance.size + k]
    coupling = terms.inverse_distance[k]
    if terms.kappa is not None:
        coupling *= _kappa(terms, buffer, at)
    return x - load(buffer, at), coupling


def penalty_parabola(
    terms: Terms, buffer: Buffer, pixels: Pixels, x: Vector
) -> tuple[Vector, Vector]:
    """The slope and Huber's curvature of the pixels' penalty at `x`: the two sums in (15)."""
    slope, hessian = Variable(full_like(x, 0)), Variable(full_like(x, 0))
    for first in loop(0, terms.inverse_distance.size, 2):
        for k in (first, first + 1):  # two at once hide each other's latency
            t, coupling = pair(terms, buffer, pixels, x, k)
            omega = where(not_nan(t), curvature(terms.psi, t, coupling), 0)
            slope.value += omega * or_zero(t)
            hessian.value += omega
    strength = terms.strength * pixels.kappa
    return strength * slope.value, strength * hessian.value
