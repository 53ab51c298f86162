"""The two steps of FAD. `napari_gcd.solvers.fad` says how they make up the paper's ADMM."""

import itertools
from typing import NamedTuple

import numpy as np

from napari_gcd.kernels.cpu import threads
from napari_gcd.kernels.cpu.maths import clip, or_zero
from napari_gcd.kernels.jit import (
    LANES,
    Buffer,
    Index,
    Real,
    Vector,
    full_like,
    kernel,
    loop,
    masked_load,
    masked_store,
    maximum,
    minimum,
    not_nan,
    reciprocal,
    sqrt,
    where,
)
from napari_gcd.model.problem import Problem

_NEWTON_STEPS = 3


class Direction(NamedTuple):
    offset: tuple[Index, ...] = 0, 0, 0
    inverse_distance: Real = 0.0
    """0 for a direction that the image lacks."""


def fad_stars(
    problem: Problem, radius: float, extrapolated: np.ndarray, v: np.ndarray, out: np.ndarray
) -> None:
    arguments = (
        extrapolated.shape,
        _directions(problem),
        float(radius),
        problem.kappa,
        extrapolated,
        v,
        out,
    )
    threads.parallel_for(
        _stars, extrapolated.size // extrapolated.shape[2], 6 * extrapolated.size, *arguments
    )


def fad_pixels(
    problem: Problem, gamma: float, v: np.ndarray, z: np.ndarray, extrapolated: np.ndarray
) -> None:
    data = problem.y, problem.weights, problem.data_range
    arguments = z.shape, _directions(problem), float(gamma), *data, v, z, extrapolated
    threads.parallel_for(_pixels, z.size, 2 * z.size, *arguments)


def _directions(problem: Problem) -> tuple[Direction, ...]:
    """Exactly two."""
    offsets, inverse_distance = problem.stencil.offsets, problem.stencil.inverse_distance
    found = map(Direction, map(tuple, offsets.tolist()), inverse_distance.tolist())
    return (*found, Direction(), Direction())[:2]


def _difference(
    shape: tuple[Index, ...], offset: tuple[Index, ...], extrapolated: Buffer, row: Index, n: Index
) -> Vector:
    z, y = row // shape[1] + offset[0], row % shape[1] + offset[1]
    here, there = row * shape[2], (z * shape[1] + y) * shape[2]
    end = there + where((z < shape[0]) & (y < shape[1]), shape[2], 0)
    return masked_load(extrapolated, here + n, here + shape[2]) - masked_load(
        extrapolated, there + n + offset[2], end
    )


def _nearest_in_ball(
    a: Vector, b: Vector, g: Vector, h: Vector, radius: Vector
) -> tuple[Vector, Vector]:
    """Solve (M + mu I) v = (g, h), M = [[2a^2, ab], [ab, 2b^2]], with the least mu >= 0 that puts
    v in the ball. Newton's method on 1 / |v| - 1 / radius rises to that root from below."""
    p, q, r = where(a > 0, 2 * a * a, 2), where(b > 0, 2 * b * b, 2), a * b
    mu = maximum(full_like(a, 0), sqrt(g * g + h * h) / radius - (maximum(p, q) + r))
    for _ in range(_NEWTON_STEPS + 1):
        inverse = reciprocal((p + mu) * (q + mu) - r * r)
        first = (q + mu) * inverse * g - r * inverse * h
        second = (p + mu) * inverse * h - r * inverse * g
        squares = first * first + second * second
        norm = sqrt(squares)
        bend = (q + mu) * first * first - 2 * r * first * second + (p + mu) * second * second
        mu = maximum(full_like(a, 0), mu + (norm - radius) * (squares / (inverse * bend)) / radius)
    shrink = where(norm > radius, radius / norm, 1)
    return or_zero(shrink * first), or_zero(shrink * second)


@kernel
def _stars(
    first: Index,
    last: Index,
    shape: tuple[Index, ...],
    directions: tuple[Direction, ...],
    radius: Real,
    kappa: Buffer | None,
    extrapolated: Buffer,
    v: Buffer,
    out: Buffer,
) -> None:
    size = extrapolated.size
    for row in loop(first, last):
        end = (row + 1) * shape[2]
        for n in loop(0, shape[2], LANES):
            at = row * shape[2] + n
            s, t = (_difference(shape, each.offset, extrapolated, row, n) for each in directions)
            a = where(not_nan(s), full_like(s, directions[0].inverse_distance), 0)
            b = where(not_nan(t), full_like(t, directions[1].inverse_distance), 0)
            u, w = a * masked_load(v, at, end), b * masked_load(v, size + at, size + end)
            local = full_like(s, 1) if kappa is None else masked_load(kappa, at, end)
            g, h = a * (or_zero(s) + 2 * u + w), b * (or_zero(t) + u + 2 * w)
            u, w = _nearest_in_ball(a, b, g, h, radius * local * local)
            masked_store(out, at, end, u)
            masked_store(out, size + at, size + end, w)


@kernel
def _pixels(
    first: Index,
    last: Index,
    shape: tuple[Index, ...],
    directions: tuple[Direction, ...],
    gamma: Real,
    y: Buffer,
    weights: Buffer | None,
    data_range: tuple[Real, Real],
    v: Buffer,
    z: Buffer,
    extrapolated: Buffer,
) -> None:
    shifts = [(dz * shape[1] + dy) * shape[2] + dx for (dz, dy, dx), _ in directions]
    # A run ends where a pixel behind begins to exist.
    cuts = [first, *(clip(pick(*shifts), first, last) for pick in (minimum, maximum)), last]
    for start, end in itertools.pairwise(cuts):
        for at in loop(start, end, LANES):
            flow = full_like(z, 0)
            for k, (shift, direction) in enumerate(zip(shifts, directions, strict=True)):
                own = v.after(k * z.size)
                behind = masked_load(own, at - shift, where(at >= shift, end, at) - shift)
                flow += direction.inverse_distance * (masked_load(own, at, end) - or_zero(behind))
            old, w = (
                masked_load(z, at, end),
                full_like(z, 1) if weights is None else masked_load(weights, at, end),
            )
            new = clip(
                old + (w * (masked_load(y, at, end) - old) - gamma * flow) / (w + 3 * gamma),
                *data_range,
            )
            masked_store(z, at, end, new)
            masked_store(extrapolated, at, end, new + (new - old))
