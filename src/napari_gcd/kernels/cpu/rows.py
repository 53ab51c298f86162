"""A row and its surroundings, staged so that the loop over neighbours is free of special cases.

Before a kernel works on a row, `stage` copies it and the rows around it to a small buffer, each
split into its even and its odd pixels and fenced with NaN. There, a pack of pixels from one group
is contiguous, each of its neighbours is a fixed distance away, and a neighbour past the border
looks like a missing one. The image itself keeps the user's layout, and needs no copy.

Options are decided while running, not while compiling. The branches go the same way for every
pixel and cost little beside a pack's arithmetic, and a user waits for the compiler only once.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from napari_gcd.kernels.cpu import threads
from napari_gcd.kernels.cpu.compiler import inline
from napari_gcd.kernels.cpu.curves import curvature
from napari_gcd.kernels.cpu.simd import (
    LANES,
    Pack,
    aligned,
    filled,
    load,
    prefetch,
    present,
    read,
    store,
    unzip,
    weave,
    where,
    write,
)
from napari_gcd.model.neighbourhoods import Stencil
from napari_gcd.model.potentials import FAIR, HUBER, QGG, Curve
from napari_gcd.model.problem import Problem

# The buffer's slots: these three, the row of x, the rows around it, then the same rows of kappa.
Y, WEIGHTS, SPARE, OWN = range(4)


class Terms(NamedTuple):
    """A problem in the form that numba takes. Arrays are flat, and an absent one is empty."""

    shape: tuple[int, int, int]
    y: np.ndarray
    weights: np.ndarray
    kappa: np.ndarray
    strength: float
    """2 beta."""
    psi: Curve
    phi: Curve
    bounds: tuple[float, float]
    box: tuple[float, float]
    pitch: int
    """The length of half a slot: one parity of a row and the fence before it."""
    around: np.ndarray
    """(dz, dy) of the staged rows: the row itself, those ahead, those behind."""
    hops: np.ndarray
    """By parity, how far each neighbour is in the buffer: those ahead, then those behind."""
    inverse_distance: np.ndarray
    """1 / distance for each neighbour."""


class Pixels(NamedTuple):
    """A pack of pixels of one parity in the staged row."""

    at: int
    parity: int
    x: Pack
    y: Pack
    w: Pack
    kappa: Pack


def frozen(array: np.ndarray | None, dtype: np.dtype) -> np.ndarray:
    """A flat, read-only view. Numba would compile again for each mix of writable and not."""
    flat = np.empty(0, dtype) if array is None else array.reshape(-1).view()
    flat.flags.writeable = False
    return flat


def over_rows(kernel: Callable[..., None], problem: Problem, count: int, *arguments: Any) -> None:
    """Share ``kernel(first, last, terms, buffer, *arguments)`` over `count` rows among threads."""
    dtype, width = problem.y.dtype, problem.y.shape[2]
    pitch, around, hops, inverse_distance = _geometry(problem.stencil, width, dtype)
    terms = Terms(
        problem.y.shape,
        frozen(problem.y, dtype),
        frozen(problem.weights, dtype),
        frozen(problem.kappa, dtype),
        2 * problem.beta,
        problem.psi,
        problem.phi,
        problem.bounds,
        problem.box,
        pitch,
        around,
        hops,
        inverse_distance,
    )
    slots = OWN + len(around) * (1 if problem.kappa is None else 2)

    def run(first: int, last: int) -> None:
        buffer = aligned(2 * slots * pitch + LANES, dtype)
        buffer.fill(np.nan)
        kernel(first, last, terms, buffer, *arguments)

    threads.split(run, count, count * width * (len(inverse_distance) + 2))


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


@inline
def start_of(terms: Terms, slot: int, parity: int) -> int:
    return (2 * slot + parity) * terms.pitch + LANES


@inline
def stage_row(
    terms: Terms, buffer: np.ndarray, slot: int, array: np.ndarray, z: int, y: int
) -> None:
    depth, height, width = terms.shape
    source, target = (z * height + y) * width, start_of(terms, slot, 0)
    end = source + width if 0 <= z < depth and 0 <= y < height else source
    whole = (end - source) // (2 * LANES) * LANES
    for n in range(0, whole, LANES):
        even, odd = unzip(load(array, source + 2 * n), load(array, source + 2 * n + LANES))
        store(buffer, target + n, even)
        store(buffer, target + terms.pitch + n, odd)
    for n in range(whole, terms.pitch - LANES, LANES):
        at = source + 2 * n
        even, odd = unzip(read(array, at, end), read(array, at + LANES, end))
        store(buffer, target + n, even)
        store(buffer, target + terms.pitch + n, odd)


@inline
def unstage_row(terms: Terms, buffer: np.ndarray, slot: int, array: np.ndarray, row: int) -> None:
    """The inverse of `stage_row`, to the flat row number `row`."""
    source, target, width = start_of(terms, slot, 0), row * terms.shape[2], terms.shape[2]
    for n in range(0, terms.pitch - LANES, LANES):
        low, high = weave(load(buffer, source + n), load(buffer, source + terms.pitch + n))
        write(array, target + 2 * n, target + width, low)
        write(array, target + 2 * n + LANES, target + width, high)


@inline
def stage(terms: Terms, buffer: np.ndarray, x: np.ndarray, z: int, y: int, behind: bool) -> None:
    """Stage all that the row (z, y) needs, with the rows behind it only if `behind`."""
    count = len(terms.around)
    stage_row(terms, buffer, Y, terms.y, z, y)
    if terms.weights.size:
        stage_row(terms, buffer, WEIGHTS, terms.weights, z, y)
    for n in range(count if behind else (count + 1) // 2):
        near_z, near_y = z + terms.around[n, 0], y + terms.around[n, 1]
        stage_row(terms, buffer, OWN + n, x, near_z, near_y)
        if terms.kappa.size:
            stage_row(terms, buffer, OWN + count + n, terms.kappa, near_z, near_y)


@inline
def fetch_ahead(terms: Terms, x: np.ndarray, row: int, pixels: Pixels) -> None:
    """Ask for a share of what staging flat row number `row` will need, so that memory works
    while the arithmetic does. Over one row's packs, the shares add up to the whole."""
    _, height, width = terms.shape
    at = row * width + 2 * (pixels.at - start_of(terms, OWN, pixels.parity)) + pixels.parity * LANES
    prefetch(terms.y, at)
    for n in range(len(terms.around)):
        dz, dy = terms.around[np.uint64(n), 0], terms.around[np.uint64(n), 1]
        if dy >= 0:  # the others have just been staged
            prefetch(x, at + (dz * height + dy) * width)


@inline
def packs(terms: Terms, parity: int) -> range:
    """Where the staged row's packs of one parity are."""
    start = start_of(terms, OWN, parity)
    return range(start, start + terms.pitch - LANES, LANES)


@inline
def in_slot(terms: Terms, at: int, slot: int) -> int:
    """The place in another slot that matches `at` in the row's own."""
    return at + 2 * (slot - OWN) * terms.pitch


@inline
def _kappa(terms: Terms, buffer: np.ndarray, at: int) -> Pack:
    return load(buffer, at + 2 * len(terms.around) * terms.pitch)


@inline
def pixels_at(terms: Terms, buffer: np.ndarray, at: int, parity: int) -> Pixels:
    return Pixels(
        at,
        parity,
        load(buffer, at),
        load(buffer, in_slot(terms, at, Y)),
        load(buffer, in_slot(terms, at, WEIGHTS)) if terms.weights.size else filled(buffer, 1),
        _kappa(terms, buffer, at) if terms.kappa.size else filled(buffer, 1),
    )


@inline
def pair(terms: Terms, buffer: np.ndarray, pixels: Pixels, x: Pack, k: int) -> tuple[Pack, Pack]:
    """x - x_l and kappa_l / distance for neighbour `k`. The first is NaN where there is no pair."""
    at = pixels.at + terms.hops[np.uint64(pixels.parity), np.uint64(k)]
    coupling = filled(x, terms.inverse_distance[np.uint64(k)])
    if terms.kappa.size:
        coupling *= _kappa(terms, buffer, at)
    return x - load(buffer, at), coupling


def unswitched(loop: Callable[..., Any]) -> Callable[..., Any]:
    """Turn ``loop(terms, psi, ...)`` into ``f(terms, ...)``, with branch-free copies for the
    commonest cases. In each copy the compiler knows the kind of curve, and that kappa is absent.
    """
    loop = inline(loop)

    @inline
    def choose(terms: Terms, *arguments: Any) -> Any:
        kind, delta, power = terms.psi
        if terms.kappa.size == 0:
            if kind == HUBER:
                return loop(terms, Curve(HUBER, delta, power), *arguments)
            if kind == FAIR:
                return loop(terms, Curve(FAIR, delta, power), *arguments)
            if kind == QGG:
                return loop(terms, Curve(QGG, delta, power), *arguments)
        return loop(terms, terms.psi, *arguments)

    return choose


@inline
def _added(slope: Pack, hessian: Pack, t: Pack, omega: Pack) -> tuple[Pack, Pack]:
    return where(present(t), slope + omega * t, slope), where(present(t), hessian + omega, hessian)


@unswitched
def penalty_parabola(
    terms: Terms, psi: Curve, buffer: np.ndarray, pixels: Pixels, x: Pack
) -> tuple[Pack, Pack]:
    """The slope and Huber's curvature of the pixels' penalty at `x`: the two sums in (15)."""
    slope, hessian = filled(x, 0), filled(x, 0)
    for k in range(0, len(terms.inverse_distance), 2):  # two at once hide each other's latency
        t, coupling = pair(terms, buffer, pixels, x, k)
        u, other = pair(terms, buffer, pixels, x, k + 1)
        omega, next_omega = coupling * curvature(psi, t), other * curvature(psi, u)
        slope, hessian = _added(slope, hessian, t, omega)
        slope, hessian = _added(slope, hessian, u, next_omega)
    strength = terms.strength * pixels.kappa
    return strength * slope, strength * hessian
