"""The arithmetic of group coordinate ascent on the dual, one plane at a time.

A pixel owns the pairs that it makes with the pixels ahead of it. `x` is y - C'v / w, before it is
clipped to the bounds.
"""

from typing import NamedTuple

import numpy as np

from napari_gcd.kernels.cpu.compiler import inline, kernel
from napari_gcd.kernels.cpu.curves import pixel_gap, value
from napari_gcd.kernels.cpu.maths import clip, or_zero
from napari_gcd.kernels.cpu.simd import (
    LANES,
    Pack,
    filled,
    load,
    maximum,
    present,
    reciprocal,
    sqrt,
    store,
    total,
    where,
    widen,
)
from napari_gcd.kernels.cpu.split import Grid, halves, place
from napari_gcd.model.potentials import HUBER, Curve


class State(NamedTuple):
    """All arrays but `y` are split, and an absent one is empty."""

    grid: Grid
    y: np.ndarray
    weights: np.ndarray
    kappa: np.ndarray
    anchor: np.ndarray
    x: np.ndarray
    v: np.ndarray
    """The dual variables: an image for each direction."""
    lead: np.ndarray
    """`v` carried on by its momentum, from which the next sweep starts; or `v` itself."""
    offsets: np.ndarray
    ahead: np.ndarray
    behind: np.ndarray
    inverse_distance: np.ndarray
    strength: float
    psi: Curve
    isotropic: bool
    damping: float
    floor: float
    bounded: bool
    box: tuple[float, float]


@kernel
def wavefront(
    state: State, momenta: np.ndarray, lo: int, lo_slope: int, hi: int, hi_slope: int
) -> None:
    """Run a sweep for each of `momenta` on a range of planes whose ends move with the level.

    A sweep is two levels: the even planes, then the odd. Plane z at one level needs only z - 1
    and z + 1 at the level before, so several sweeps can follow each other closely through the
    image while it is in the cache.
    """
    depth, levels = state.grid.shape[0], 2 * len(momenta)
    for front in range(lo - lo % 2, hi + 2 * levels, 2):
        for level in range(levels):
            z = front - level
            if max(0, lo + lo_slope * level) <= z < min(depth, hi + hi_slope * level):
                if level % 2 == 0:
                    for plane in range(z, min(z + 2, depth)):
                        _rebuild(state, plane)
                if state.isotropic:
                    _stars(state, z, momenta[level // 2])
                else:
                    _pairs(state, z, momenta[level // 2])


@inline
def _reaches(state: State, z: int, y: int, k: np.uint64, sign: int) -> bool:
    """Whether there is a row in direction `k` from (z, y), or with a negative `sign` against it."""
    depth, height, _ = state.grid.shape
    return (
        0 <= z + sign * state.offsets[k, 0] < depth and 0 <= y + sign * state.offsets[k, 1] < height
    )


@inline
def _inverse_weight(state: State, at: int) -> Pack:
    """1 / w. The anchor tops up a weight that is below the floor."""
    if state.weights.size:
        return reciprocal(maximum(filled(state.x, state.floor), load(state.weights, at)))
    return filled(state.x, 1)


@inline
def _bounded(state: State, x: Pack) -> Pack:
    return clip(x, state.box[0], state.box[1]) if state.bounded else x


@inline
def _outflow(state: State, v: np.ndarray, z: int, y: int, even: int, odd: int) -> tuple[Pack, Pack]:
    """C'v for the packs of a row at `even` and `odd`."""
    first, second = filled(v, 0), filled(v, 0)
    for n in range(len(state.inverse_distance)):
        k, base = np.uint64(n), n * state.grid.size
        a, b = load(v, base + even), load(v, base + odd)
        if _reaches(state, z, y, k, -1):
            a -= load(v, base + even + state.behind[0, k])
            b -= load(v, base + odd + state.behind[1, k])
        scale = state.inverse_distance[k] if state.isotropic else 1
        first, second = first + scale * a, second + scale * b
    return first, second


@inline
def _rebuild(state: State, z: int) -> None:
    """Compute x afresh from the dual variables, so that rounding cannot pile up in it."""
    grid = state.grid
    for y in range(grid.shape[1]):
        row = z * grid.shape[1] + y
        for n in range(0, grid.span, LANES):
            even, odd = place(grid, row, 0) + n, place(grid, row, 1) + n
            data, flows = (
                halves(grid, state.y, row, n),
                _outflow(state, state.lead, z, y, even, odd),
            )
            store(state.x, even, _primal(state, even, data[0], flows[0]))
            store(state.x, odd, _primal(state, odd, data[1], flows[1]))


@inline
def _primal(state: State, at: int, y: Pack, flow: Pack) -> Pack:
    y += 0 * y  # Inf is missing too
    if state.anchor.size:
        anchor = load(state.anchor, at)
        return anchor + (load(state.weights, at) * (y - anchor) - flow) * _inverse_weight(state, at)
    return y - flow * _inverse_weight(state, at)


@inline
def _commit(state: State, at: int, new: Pack, momentum: float) -> None:
    """Store a new dual variable. Without momentum both stores write the same to the same place."""
    lead = new + momentum * (new - load(state.v, at))
    store(state.v, at, new)
    store(state.lead, at, lead)


@inline
def _pairs(state: State, z: int, momentum: float) -> None:
    """Maximise over each pair that plane `z` owns, by groups of pairs that share no pixel."""
    height = state.grid.shape[1]
    for n in range(len(state.inverse_distance)):
        k = np.uint64(n)
        step = 2 if state.offsets[k, 0] == 0 and state.offsets[k, 1] != 0 else 1
        for first in range(step):
            for y in range(first, height, step):
                if _reaches(state, z, y, k, 1):
                    for parity in range(2):
                        start = place(state.grid, z * height + y, parity)
                        _half_row(state, start, state.ahead[np.uint64(parity), k], n, momentum)


@inline
def _half_row(state: State, start: int, hop: int, k: int, momentum: float) -> None:
    x, base = state.x, k * state.grid.size
    strength = filled(x, state.strength * state.inverse_distance[np.uint64(k)])
    if state.weights.size or state.kappa.size or state.bounded or state.psi.kind == HUBER:
        for at in range(start, start + state.grid.span, LANES):
            here, there, old = load(x, at), load(x, at + hop), load(state.lead, base + at)
            t, limit = _bounded(state, here) - _bounded(state, there), strength
            own, other = _inverse_weight(state, at), _inverse_weight(state, at + hop)
            h = state.damping * (own + other)
            if state.kappa.size:
                limit *= load(state.kappa, at) * load(state.kappa, at + hop)
            if state.psi.kind == HUBER:
                new = (h * old + t) * limit * reciprocal(h * limit + 1)
                limit *= state.psi.delta
            else:
                new = old + t * reciprocal(h)
            new = where(present(t), clip(new, -limit, limit), 0)
            store(x, at, here - (new - old) * own)
            store(x, at + hop, there + (new - old) * other)
            _commit(state, base + at, new, momentum)
        return
    step = filled(x, 0.5 / state.damping)
    for at in range(start, start + state.grid.span, LANES):  # the same, for plain TV
        here, there, old = load(x, at), load(x, at + hop), load(state.lead, base + at)
        new = or_zero(clip(old + step * (here - there), -strength, strength))
        store(x, at, here - (new - old))
        store(x, at + hop, there + (new - old))
        _commit(state, base + at, new, momentum)


@inline
def _stars(state: State, z: int, momentum: float) -> None:
    """A projected gradient step on the vector that each pixel of plane `z` owns, by parities."""
    height, sum_, most = state.grid.shape[1], 0.0, 0.0
    for inverse_distance in state.inverse_distance:
        sum_, most = sum_ + inverse_distance**2, max(most, inverse_distance**2)
    for first in range(2):
        for y in range(first, height, 2):
            for parity in range(2):
                start = place(state.grid, z * height + y, parity)
                for at in range(start, start + state.grid.span, LANES):
                    _star(state, z, y, parity, at, sum_, most, momentum)


@inline
def _partner(state: State, z: int, y: int, parity: int, at: int, k: int) -> tuple[int, Pack]:
    """Where the partner in direction `k` is, and its x. Past the border that is NaN."""
    if _reaches(state, z, y, np.uint64(k), 1):
        there = at + state.ahead[np.uint64(parity), np.uint64(k)]
        return there, load(state.x, there)
    return at, filled(state.x, np.nan)


@inline
def _star(
    state: State, z: int, y: int, parity: int, at: int, sum_: float, most: float, momentum: float
) -> None:
    x, count, size = state.x, len(state.inverse_distance), state.grid.size
    here, own = load(x, at), _inverse_weight(state, at)
    seen = _bounded(state, here)
    step = filled(x, 1 / (sum_ + most))
    if state.weights.size:
        others = filled(x, 0)
        for k in range(count):
            there, partner = _partner(state, z, y, parity, at, k)
            theirs = state.inverse_distance[np.uint64(k)] ** 2 * _inverse_weight(state, there)
            others = where(present(partner), maximum(others, theirs), others)
        step = reciprocal(sum_ * own + others)

    squares = filled(x, 0)
    for k in range(count):
        t = seen - _bounded(state, _partner(state, z, y, parity, at, k)[1])
        free = or_zero(
            load(state.lead, k * size + at) + step * state.inverse_distance[np.uint64(k)] * t
        )
        squares += free * free
    limit, norm = _radius(state, at), sqrt(squares)
    shrink = where(norm > limit, limit * reciprocal(norm), 1)

    for k in range(count):
        there, partner = _partner(state, z, y, parity, at, k)
        old, inverse_distance = (
            load(state.lead, k * size + at),
            state.inverse_distance[np.uint64(k)],
        )
        new = or_zero(shrink * (old + step * inverse_distance * (seen - _bounded(state, partner))))
        # Where there is no partner this lands on the pixels themselves, and is overwritten below.
        store(x, there, partner + inverse_distance * (new - old) * _inverse_weight(state, there))
        here -= inverse_distance * (new - old) * own
        _commit(state, k * size + at, new, momentum)
    store(x, at, here)


@inline
def _radius(state: State, at: int) -> Pack:
    kappa = load(state.kappa, at) if state.kappa.size else filled(state.x, 1)
    return state.strength * kappa * kappa


@kernel
def gap_rows(first: int, last: int, state: State, sums: np.ndarray) -> None:
    """The duality gap, as a sum of terms none of which is negative, so that nothing cancels."""
    grid = state.grid
    for row in range(first, last):
        z, y = divmod(row, grid.shape[1])
        running = filled(sums, 0)
        for n in range(0, grid.span, LANES):
            places = place(grid, row, 0) + n, place(grid, row, 1) + n
            data, flows = halves(grid, state.y, row, n), _outflow(state, state.v, z, y, *places)
            terms = _gap(state, z, y, 0, places[0], data[0], flows[0])
            running += widen(terms + _gap(state, z, y, 1, places[1], data[1], flows[1]))
        sums[row] = total(running)


@inline
def _gap(state: State, z: int, y: int, parity: int, at: int, data: Pack, flow: Pack) -> Pack:
    x = clip(load(state.x, at), state.box[0], state.box[1])
    w = load(state.weights, at) if state.weights.size else filled(x, 1)
    excess, squares = pixel_gap(w * (x - data) + flow, w, x, state.box), filled(x, 0)
    for k in range(len(state.inverse_distance)):
        there, partner = _partner(state, z, y, parity, at, k)
        t, v = (
            or_zero(x - clip(partner, state.box[0], state.box[1])),
            load(state.v, k * state.grid.size + at),
        )
        if state.isotropic:
            t *= state.inverse_distance[np.uint64(k)]
            excess, squares = excess - v * t, squares + t * t
            continue
        limit = filled(x, state.strength * state.inverse_distance[np.uint64(k)])
        if state.kappa.size:
            limit *= or_zero(load(state.kappa, at) * load(state.kappa, there))
        if state.psi.kind == HUBER:
            conjugate = where(limit > 0, 0.5 * v * (v / limit), 0)
            excess += limit * value(Curve(HUBER, state.psi.delta, 2.0), t) + conjugate - v * t
        else:
            excess += limit * abs(t) - v * t
    if state.isotropic:
        excess += _radius(state, at) * sqrt(squares)
    return where(present(x), excess, 0)
