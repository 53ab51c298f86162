"""The arithmetic of group coordinate ascent on the dual.

A cube of 2 x 2 x 2 pixels owns one pair for each direction: the one that fits into its first
corner. A cell is a row of cubes. Cells of the same parities share no pixel, and so make a group.
`x` is y - C'v / w, before it is clipped to the bounds.
"""

import functools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from napari_gcd.kernels.cpu import wavefront
from napari_gcd.kernels.cpu.curves import curvature, pixel_gap, value
from napari_gcd.kernels.cpu.dual.parity_layout import Grid, halves
from napari_gcd.kernels.cpu.maths import clip, or_zero
from napari_gcd.kernels.jit import (
    LANES,
    Buffer,
    Constexpr,
    Index,
    Real,
    Variable,
    Vector,
    full_like,
    kernel,
    load,
    loop,
    maximum,
    minimum,
    not_nan,
    reciprocal,
    sqrt,
    store,
    total,
    when,
    where,
    widen,
)
from napari_gcd.model.checks import Array
from napari_gcd.model.potentials import ABSOLUTE, HUBER, PAIR_STEPS, Curve

Vertex = tuple[int, ...]
_CORNER = 0, 0, 0


class State(NamedTuple):
    """All arrays but `y` are split."""

    grid: Grid
    y: Array
    weights: Array | None
    kappa: Array | None
    anchor: Array | None
    x: Array
    v: Array
    """The dual variables: an image for each direction, with each pair at its cube's corner."""
    extrapolated: Array | None
    """`v` carried on by its momentum, if there is any. The next sweep starts from it."""
    offsets: Constexpr
    inverse_distance: tuple[Real, ...]
    strength: Real
    psi: Curve
    isotropic: bool
    damping: Real
    floor: Real
    bounds_active: bool
    data_range: tuple[Real, Real]

    @property
    def start(self) -> Array:
        return self.v if self.extrapolated is None else self.extrapolated

    @property
    def pairs(self) -> list[tuple[Vertex, Vertex]]:
        """For each direction, the two vertices of a cube that it joins."""
        return [
            (tuple(int(move < 0) for move in offset), tuple(int(move > 0) for move in offset))
            for offset in self.offsets.value
        ]

    def inverse_weight(self, at: Index) -> Vector:
        """1 / w. The anchor tops up a weight that is below the floor."""
        if self.weights is None:
            return full_like(self.x, 1)
        return reciprocal(maximum(full_like(self.x, self.floor), load(self.weights, at)))

    def kappa_at(self, at: Index) -> Vector:
        return full_like(self.x, 1) if self.kappa is None else load(self.kappa, at)

    def seen(self, x: Vector) -> Vector:
        return clip(x, *self.data_range) if self.bounds_active else x


class Cubes:
    """A pack of cubes whose corners are at (z, y, 2 n + parity), with x at their vertices."""

    def __init__(self, state: State, z: Index, y: Index, parity: Index, n: Index) -> None:
        grid, self._state = state.grid, state
        vertices = dict.fromkeys([_CORNER, *(vertex for pair in state.pairs for vertex in pair)])
        self.at: dict[Vertex, Index] = {
            (a, b, c): grid.row(z + a, y + b) + grid.column(parity + c) + n for a, b, c in vertices
        }
        self.x = {vertex: load(state.x, at) for vertex, at in self.at.items()}

    def place(self, k: int) -> Index:
        """Where the dual variables of direction `k` are."""
        return k * self._state.grid.size + self.at[_CORNER]

    def limit(self, k: int) -> Vector:
        """2 beta kappa_jl for direction `k`."""
        state = self._state
        first, second = (state.kappa_at(self.at[vertex]) for vertex in state.pairs[k])
        return state.strength * state.inverse_distance[k] * first * second

    def radius(self) -> Vector:
        kappa = self._state.kappa_at(self.at[_CORNER])
        return self._state.strength * kappa * kappa

    def commit(self, k: int, old: Vector, new: Vector, momentum: Vector) -> None:
        """Store new dual variables, and move x at both ends."""
        state, at = self._state, self.place(k)
        if state.extrapolated is not None:
            store(state.extrapolated, at, new + momentum * (new - load(state.v, at)))
        store(state.v, at, new)
        change = (new - old) * state.inverse_distance[k] if state.isotropic else new - old
        first, second = state.pairs[k]
        self.x[first] -= change * state.inverse_weight(self.at[first])
        self.x[second] += change * state.inverse_weight(self.at[second])

    def keep(self, vertices: Iterable[Vertex]) -> None:
        for vertex in vertices:
            store(self._state.x, self.at[vertex], self.x[vertex])


@kernel
def sweep(piece: wavefront.Piece, momenta: Buffer, state: State) -> None:
    grid = state.grid
    for number, z, y in wavefront.visits(grid.shape, piece, momenta.size):
        momentum = full_like(state.x, momenta[number])
        with when((z | y) % 2 == 0):  # the sweep's first visit to these rows
            for plane in loop(z, minimum(z + 2, grid.shape[0])):
                for row in loop(y, minimum(y + 2, grid.shape[1])):
                    _rebuild(state, plane, row)
        if state.isotropic:
            for cubes in _along(state, z, y):
                _star(state, cubes, momentum)
                cubes.keep(cubes.at)
        else:  # one direction after another takes fewer sweeps than one cube after another
            for k, pair in enumerate(state.pairs):
                for cubes in _along(state, z, y):
                    _pair(state, cubes, k, momentum)
                    cubes.keep(pair)


def _along(state: State, z: Index, y: Index) -> Iterator[Cubes]:
    """A loop over a cell's cubes: the even ones, then the odd."""
    for parity in loop(2):
        for n in loop(0, state.grid.span, LANES):
            yield Cubes(state, z, y, parity, n)


def _outflow(state: State, v: Buffer, z: Index, y: Index, parity: Index, n: Index) -> Vector:
    """C'v for a pack of pixels."""
    grid, flow = state.grid, full_like(v, 0)
    for k, pair in enumerate(state.pairs):
        leaving, arriving = (
            load(v, k * grid.size + grid.row(z - a, y - b) + grid.column(parity - c) + n)
            for a, b, c in pair
        )
        net = (leaving - arriving) * (state.inverse_distance[k] if state.isotropic else 1)
        flow = flow + net if k else net
    return flow


def _rebuild(state: State, z: Index, y: Index) -> None:
    """Compute x afresh from the dual variables, so that rounding cannot pile up in it."""
    grid, row = state.grid, z * state.grid.shape[1] + y
    for n in loop(0, grid.span, LANES):
        for parity, data in enumerate(halves(grid, state.y, row, n)):
            at = row * grid.pitch + grid.column(parity) + n
            flow = _outflow(state, state.start, z, y, parity, n)
            start = data = data + 0 * data  # Inf is missing too
            if state.anchor is not None and state.weights is not None:
                start = load(state.anchor, at)
                flow -= load(state.weights, at) * (data - start)
            store(state.x, at, start - flow * state.inverse_weight(at))


def _pair(state: State, cubes: Cubes, k: int, momentum: Vector) -> None:
    """Maximise over the cubes' pairs in direction `k`."""
    first, second = state.pairs[k]
    old, limit = load(state.start, cubes.place(k)), cubes.limit(k)
    t = state.seen(cubes.x[first]) - state.seen(cubes.x[second])
    own, other = (state.inverse_weight(cubes.at[vertex]) for vertex in (first, second))
    h = state.damping * (own + other)
    if state.psi.kind == HUBER:
        new = (h * old + t) * (limit * reciprocal(h * limit + 1))
        new = clip(new, -limit * state.psi.delta, limit * state.psi.delta)
    elif state.psi.kind == ABSOLUTE:
        new = clip(old + t * reciprocal(h), -limit, limit)
    else:
        new = _smooth_dual(state.psi, h * old + t, t, h, limit)
    cubes.commit(k, old, where(not_nan(t), new, 0), momentum)


def _smooth_dual(psi: Curve, free: Vector, t: Vector, h: Vector, limit: Vector) -> Vector:
    """v = limit psi'(q), where q + h v = `free`. Huber's parabolas lead to q from the present
    difference `t`, which is q once all has settled, so that a few steps lose nothing."""
    q, bend = Variable(t), Variable(t)
    for _ in loop(PAIR_STEPS):
        bend.value = curvature(psi, q.value, limit)
        q.value = free * reciprocal(1 + h * bend.value)
    return bend.value * q.value


def _star(state: State, cubes: Cubes, momentum: Vector) -> None:
    """A projected gradient step on the vector of the pairs that meet in the corner."""
    zero, own = full_like(state.x, 0), state.inverse_weight(cubes.at[_CORNER])
    slopes, stiffness, others = [], zero, zero
    for (_, partner), inverse_distance in zip(state.pairs, state.inverse_distance, strict=True):
        t = state.seen(cubes.x[_CORNER]) - state.seen(cubes.x[partner])
        slopes.append(inverse_distance * t)
        square = full_like(t, inverse_distance * inverse_distance)
        theirs = square * state.inverse_weight(cubes.at[partner])
        if state.weights is not None:
            theirs = where(not_nan(cubes.x[partner]), theirs, 0)
        stiffness, others = stiffness + square * own, maximum(others, theirs)
    step = reciprocal(stiffness + others)
    olds = [load(state.start, cubes.place(k)) for k in range(len(slopes))]
    frees = [or_zero(old + step * slope) for old, slope in zip(olds, slopes, strict=True)]
    norm, radius = _norm(frees, zero), cubes.radius()
    shrink = where(norm > radius, radius * reciprocal(norm), 1)
    for k, (old, free) in enumerate(zip(olds, frees, strict=True)):
        cubes.commit(k, old, shrink * free, momentum)


def _norm(parts: list[Vector], zero: Vector) -> Vector:
    return sqrt(functools.reduce(lambda squares, part: squares + part * part, parts, zero))


@kernel
def gap_rows(first: Index, last: Index, state: State, sums: Buffer) -> None:
    """The duality gap, as a sum of terms none of which is negative, so that nothing cancels."""
    grid = state.grid
    for row in loop(first, last):
        z, y = divmod(row, grid.shape[1])
        running = Variable(full_like(sums, 0))
        for parity in loop(2):
            for n in loop(0, grid.span, LANES):
                cubes = Cubes(state, z, y, parity, n)
                x = clip(cubes.x[_CORNER], *state.data_range)
                w = 1 if state.weights is None else load(state.weights, cubes.at[_CORNER])
                data = where(parity == 0, *halves(grid, state.y, row, n))
                slope = w * (x - data) + _outflow(state, state.v, z, y, parity, n)
                running.value += widen(
                    pixel_gap(slope, w, x, state.data_range) + _pair_gaps(state, cubes)
                )
        sums[row] = total(running.value)


def _pair_gaps(state: State, cubes: Cubes) -> Vector:
    zero = excess = full_like(state.x, 0)
    slopes = []
    for k, (first, second) in enumerate(state.pairs):
        t = or_zero(
            clip(cubes.x[first], *state.data_range) - clip(cubes.x[second], *state.data_range)
        )
        v = load(state.v, cubes.place(k))
        if state.isotropic:
            slopes.append(t * state.inverse_distance[k])
            excess -= v * slopes[k]
            continue
        limit = or_zero(cubes.limit(k))
        excess += limit * value(state.psi, t) - v * t
        if state.psi.kind == HUBER:
            excess += where(limit > 0, 0.5 * v * (v / limit), 0)
    return excess + or_zero(cubes.radius() * _norm(slopes, zero)) if state.isotropic else excess
