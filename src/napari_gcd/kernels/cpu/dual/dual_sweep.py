"""The arithmetic of group coordinate ascent on the dual problem.

A cube of 2 x 2 x 2 pixels owns one pair of neighbours for each direction: the pair whose bounding
box starts at the cube's first corner. A cell is a row of cubes. Cells whose z and y have the same
parities share no pixel, and so form a group that can be updated at once. `x` is y - C'v / w before
clipping to the bounds, where C takes the differences of the pairs, v holds the dual variables and w
the weights.
"""

import functools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from napari_gcd.kernels.cpu import wavefront
from napari_gcd.kernels.cpu.curves import curvature, pixel_gap, value
from napari_gcd.kernels.cpu.dual.parity_layout import Grid, load_even_odd
from napari_gcd.kernels.cpu.maths import clip, nan_to_zero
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
    sum_lanes,
    when,
    where,
    widen,
)
from napari_gcd.model.checks import Array
from napari_gcd.model.potentials import ABSOLUTE, HUBER, PAIR_STEPS, Curve

Vertex = tuple[int, ...]
_CORNER = 0, 0, 0


class State(NamedTuple):
    """The problem and its variables. All arrays but `y` are in the layout of `parity_layout`."""

    grid: Grid
    y: Array
    weights: Array | None
    kappa: Array | None
    anchor: Array | None
    x: Array
    v: Array
    """The dual variables: an image for each direction, with each pair at its cube's corner."""
    extrapolated: Array | None
    """`v` extrapolated by the momentum, or None without momentum."""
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
    def start_duals(self) -> Array:
        """The dual variables from which the next sweep starts."""
        return self.v if self.extrapolated is None else self.extrapolated

    @property
    def pairs(self) -> list[tuple[Vertex, Vertex]]:
        """For each direction, the two vertices of a cube that its pair joins."""
        return [
            (tuple(int(move < 0) for move in offset), tuple(int(move > 0) for move in offset))
            for offset in self.offsets.value
        ]

    def inverse_weight(self, at: Index) -> Vector:
        """Return 1 / w. A weight below `floor` counts as `floor`, since the anchor adds the
        rest."""
        if self.weights is None:
            return full_like(self.x, 1)
        return reciprocal(maximum(full_like(self.x, self.floor), load(self.weights, at)))

    def kappa_at(self, at: Index) -> Vector:
        return full_like(self.x, 1) if self.kappa is None else load(self.kappa, at)

    def clip_to_bounds(self, x: Vector) -> Vector:
        return clip(x, *self.data_range) if self.bounds_active else x


class Cubes:
    """A SIMD vector of cubes, one in each lane, whose first corners start at (z, y, 2 n + parity).
    For each vertex, `at` holds its index and `x` its values."""

    def __init__(self, state: State, z: Index, y: Index, parity: Index, n: Index) -> None:
        grid, self._state = state.grid, state
        vertices = dict.fromkeys([_CORNER, *(vertex for pair in state.pairs for vertex in pair)])
        self.at: dict[Vertex, Index] = {
            (a, b, c): grid.row(z + a, y + b) + grid.column(parity + c) + n for a, b, c in vertices
        }
        self.x = {vertex: load(state.x, at) for vertex, at in self.at.items()}

    def dual_index(self, k: int) -> Index:
        """Return the index of the cubes' dual variables for direction `k`."""
        return k * self._state.grid.size + self.at[_CORNER]

    def pair_strength(self, k: int) -> Vector:
        """Return 2 beta kappa_jl for direction `k`."""
        state = self._state
        first, second = (state.kappa_at(self.at[vertex]) for vertex in state.pairs[k])
        return state.strength * state.inverse_distance[k] * first * second

    def radius(self) -> Vector:
        """Return the bound on the norm of a corner's dual variables, for isotropic total
        variation."""
        kappa = self._state.kappa_at(self.at[_CORNER])
        return self._state.strength * kappa * kappa

    def store_duals(self, k: int, old: Vector, new: Vector, momentum: Vector) -> None:
        """Store the `new` dual variables of direction `k`, and update `self.x` at both vertices."""
        state, at = self._state, self.dual_index(k)
        if state.extrapolated is not None:
            store(state.extrapolated, at, new + momentum * (new - load(state.v, at)))
        store(state.v, at, new)
        change = (new - old) * state.inverse_distance[k] if state.isotropic else new - old
        first, second = state.pairs[k]
        self.x[first] -= change * state.inverse_weight(self.at[first])
        self.x[second] += change * state.inverse_weight(self.at[second])

    def store_x(self, vertices: Iterable[Vertex]) -> None:
        for vertex in vertices:
            store(self._state.x, self.at[vertex], self.x[vertex])


@kernel
def sweep(piece: wavefront.PlaneRange, momenta: Buffer, state: State) -> None:
    """Make one sweep over `piece` for each of `momenta`."""
    grid = state.grid
    for sweep_number, z, y in wavefront.visit_rows(grid.shape, piece, momenta.size):
        momentum = full_like(state.x, momenta[sweep_number])
        # Recompute x on the sweep's first visit to these rows.
        with when((z | y) % 2 == 0):
            for plane in loop(z, minimum(z + 2, grid.shape[0])):
                for row in loop(y, minimum(y + 2, grid.shape[1])):
                    _recompute_x(state, plane, row)
        if state.isotropic:
            for cubes in _cubes_in_cell(state, z, y):
                _update_stars(state, cubes, momentum)
                cubes.store_x(cubes.at)
        else:  # Going direction by direction converges in fewer sweeps than going cube by cube.
            for k, pair in enumerate(state.pairs):
                for cubes in _cubes_in_cell(state, z, y):
                    _update_pairs(state, cubes, k, momentum)
                    cubes.store_x(pair)


def _cubes_in_cell(state: State, z: Index, y: Index) -> Iterator[Cubes]:
    """Loop over the cubes of the cell at (z, y): first the even ones, then the odd."""
    for parity in loop(2):
        for n in loop(0, state.grid.half_length, LANES):
            yield Cubes(state, z, y, parity, n)


def _adjoint_differences(
    state: State, v: Buffer, z: Index, y: Index, parity: Index, n: Index
) -> Vector:
    """Return C'v, the net flow of `v` out of each pixel, for a SIMD vector of pixels."""
    grid, flow = state.grid, full_like(v, 0)
    for k, pair in enumerate(state.pairs):
        leaving, arriving = (
            load(v, k * grid.size + grid.row(z - a, y - b) + grid.column(parity - c) + n)
            for a, b, c in pair
        )
        net = (leaving - arriving) * (state.inverse_distance[k] if state.isotropic else 1)
        flow = flow + net if k else net
    return flow


def _recompute_x(state: State, z: Index, y: Index) -> None:
    """Recompute row (z, y) of x from the dual variables, so that rounding errors cannot build
    up."""
    grid, row = state.grid, z * state.grid.shape[1] + y
    for n in loop(0, grid.half_length, LANES):
        for parity, data in enumerate(load_even_odd(grid, state.y, row, n)):
            at = row * grid.row_stride + grid.column(parity) + n
            flow = _adjoint_differences(state, state.start_duals, z, y, parity, n)
            start = data = data + 0 * data  # Inf becomes NaN, and so counts as missing.
            if state.anchor is not None and state.weights is not None:
                start = load(state.anchor, at)
                flow -= load(state.weights, at) * (data - start)
            store(state.x, at, start - flow * state.inverse_weight(at))


def _update_pairs(state: State, cubes: Cubes, k: int, momentum: Vector) -> None:
    """Maximise the dual function over the cubes' pairs in direction `k`."""
    first, second = state.pairs[k]
    old, pair_strength = load(state.start_duals, cubes.dual_index(k)), cubes.pair_strength(k)
    t = state.clip_to_bounds(cubes.x[first]) - state.clip_to_bounds(cubes.x[second])
    inverse_w_first, inverse_w_second = (
        state.inverse_weight(cubes.at[vertex]) for vertex in (first, second)
    )
    h = state.damping * (inverse_w_first + inverse_w_second)
    if state.psi.kind == HUBER:
        new = (h * old + t) * (pair_strength * reciprocal(h * pair_strength + 1))
        new = clip(new, -pair_strength * state.psi.delta, pair_strength * state.psi.delta)
    elif state.psi.kind == ABSOLUTE:
        new = clip(old + t * reciprocal(h), -pair_strength, pair_strength)
    else:
        new = _smooth_dual(state.psi, h * old + t, t, h, pair_strength)
    cubes.store_duals(k, old, where(not_nan(t), new, 0), momentum)


def _smooth_dual(psi: Curve, target: Vector, t: Vector, h: Vector, pair_strength: Vector) -> Vector:
    """Return v = pair_strength psi'(q), where q solves q + h v = `target`.

    Each step replaces psi by Huber's quadratic majorizer. The steps start from the current
    difference `t`, which equals q at convergence, so taking only a few steps loses no accuracy.
    """
    q, huber_curvature = Variable(t), Variable(t)
    for _ in loop(PAIR_STEPS):
        huber_curvature.value = curvature(psi, q.value, pair_strength)
        q.value = target * reciprocal(1 + h * huber_curvature.value)
    return huber_curvature.value * q.value


def _update_stars(state: State, cubes: Cubes, momentum: Vector) -> None:
    """Take a projected gradient step on each cube's star, the pairs that meet at its first
    corner."""
    zero, corner_inverse_w = full_like(state.x, 0), state.inverse_weight(cubes.at[_CORNER])
    gradients, corner_term, max_partner_term = [], zero, zero
    for (_, partner), inverse_distance in zip(state.pairs, state.inverse_distance, strict=True):
        t = state.clip_to_bounds(cubes.x[_CORNER]) - state.clip_to_bounds(cubes.x[partner])
        gradients.append(inverse_distance * t)
        square = full_like(t, inverse_distance * inverse_distance)
        partner_term = square * state.inverse_weight(cubes.at[partner])
        if state.weights is not None:
            partner_term = where(not_nan(cubes.x[partner]), partner_term, 0)
        corner_term, max_partner_term = (
            corner_term + square * corner_inverse_w,
            maximum(max_partner_term, partner_term),
        )
    step = reciprocal(corner_term + max_partner_term)
    old_duals = [load(state.start_duals, cubes.dual_index(k)) for k in range(len(gradients))]
    unprojected_duals = [
        nan_to_zero(old + step * gradient)
        for old, gradient in zip(old_duals, gradients, strict=True)
    ]
    norm, radius = _norm(unprojected_duals, zero), cubes.radius()
    shrink = where(norm > radius, radius * reciprocal(norm), 1)
    for k, (old, unprojected) in enumerate(zip(old_duals, unprojected_duals, strict=True)):
        cubes.store_duals(k, old, shrink * unprojected, momentum)


def _norm(components: list[Vector], zero: Vector) -> Vector:
    return sqrt(functools.reduce(lambda squares, term: squares + term * term, components, zero))


@kernel
def gap_rows(first: Index, last: Index, state: State, sums: Buffer) -> None:
    """Write the duality gap of each row from `first` to `last` to `sums`. The gap is added up from
    non-negative terms, so that nothing cancels."""
    grid = state.grid
    for row in loop(first, last):
        z, y = divmod(row, grid.shape[1])
        running = Variable(full_like(sums, 0))
        for parity in loop(2):
            for n in loop(0, grid.half_length, LANES):
                cubes = Cubes(state, z, y, parity, n)
                x = clip(cubes.x[_CORNER], *state.data_range)
                w = 1 if state.weights is None else load(state.weights, cubes.at[_CORNER])
                data = where(parity == 0, *load_even_odd(grid, state.y, row, n))
                gradient = w * (x - data) + _adjoint_differences(state, state.v, z, y, parity, n)
                running.value += widen(
                    pixel_gap(gradient, w, x, state.data_range) + _pair_gaps(state, cubes)
                )
        sums[row] = sum_lanes(running.value)


def _pair_gaps(state: State, cubes: Cubes) -> Vector:
    """Return the terms of the duality gap that belong to the cubes' pairs."""
    zero = gap = full_like(state.x, 0)
    gradients = []
    for k, (first, second) in enumerate(state.pairs):
        t = nan_to_zero(
            clip(cubes.x[first], *state.data_range) - clip(cubes.x[second], *state.data_range)
        )
        v = load(state.v, cubes.dual_index(k))
        if state.isotropic:
            gradients.append(t * state.inverse_distance[k])
            gap -= v * gradients[k]
            continue
        pair_strength = nan_to_zero(cubes.pair_strength(k))
        gap += pair_strength * value(state.psi, t) - v * t
        if state.psi.kind == HUBER:
            gap += where(pair_strength > 0, 0.5 * v * (v / pair_strength), 0)
    return gap + nan_to_zero(cubes.radius() * _norm(gradients, zero)) if state.isotropic else gap
