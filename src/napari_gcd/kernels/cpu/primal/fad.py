"""The two steps of FAD, the fast ADMM for isotropic total variation in 2D.

ADMM is the alternating direction method of multipliers. A star is a pixel and the two neighbours
ahead of it. `napari_gcd.solvers.fad` says how the two steps make up the paper's method.
"""

import itertools
from typing import NamedTuple

import numpy as np

from napari_gcd.kernels.cpu import threads
from napari_gcd.kernels.cpu.maths import clip, nan_to_zero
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
    """The step (dz, dy, dx) from the centre of a star to one of its two neighbours."""

    offset: tuple[Index, ...] = 0, 0, 0
    inverse_distance: Real = 0.0
    """1 / the distance to the neighbour, or 0 for a direction that the image lacks."""


def fad_stars(
    problem: Problem, radius: float, extrapolated: np.ndarray, v: np.ndarray, out: np.ndarray
) -> None:
    """Solve the subproblem of every star, and write the new `v` to `out`."""
    arguments = (
        extrapolated.shape,
        _two_directions(problem),
        float(radius),
        problem.kappa,
        extrapolated,
        v,
        out,
    )
    threads.parallel_for(
        _solve_stars, extrapolated.size // extrapolated.shape[2], 6 * extrapolated.size, *arguments
    )


def fad_pixels(
    problem: Problem, gamma: float, v: np.ndarray, z: np.ndarray, extrapolated: np.ndarray
) -> None:
    """Update the image `z`, and set `extrapolated` to twice the new `z` minus the old."""
    data = problem.y, problem.weights, problem.data_range
    arguments = z.shape, _two_directions(problem), float(gamma), *data, v, z, extrapolated
    threads.parallel_for(_update_pixels, z.size, 2 * z.size, *arguments)


def _two_directions(problem: Problem) -> tuple[Direction, ...]:
    """Return the stencil's directions, padded to exactly two with empty ones."""
    offsets, inverse_distance = problem.stencil.offsets, problem.stencil.inverse_distance
    directions = map(Direction, map(tuple, offsets.tolist()), inverse_distance.tolist())
    return (*directions, Direction(), Direction())[:2]


def _load_difference(
    shape: tuple[Index, ...], offset: tuple[Index, ...], extrapolated: Buffer, row: Index, n: Index
) -> Vector:
    """Return a SIMD vector of pixels minus their neighbours at `offset`, NaN past the border.

    The vector starts at column `n` of the flat row number `row`.
    """
    z, y = row // shape[1] + offset[0], row % shape[1] + offset[1]
    row_start, neighbour_start = row * shape[2], (z * shape[1] + y) * shape[2]
    end = neighbour_start + where((z < shape[0]) & (y < shape[1]), shape[2], 0)
    pixels = masked_load(extrapolated, row_start + n, row_start + shape[2])
    return pixels - masked_load(extrapolated, neighbour_start + n + offset[2], end)


def _nearest_in_ball(
    a: Vector, b: Vector, g: Vector, h: Vector, radius: Vector
) -> tuple[Vector, Vector]:
    """Return the v that solves (M + mu I) v = (g, h), where M = [[2a^2, ab], [ab, 2b^2]].

    mu >= 0 is the smallest value that puts v in the ball of this `radius`. Newton's method on
    1 / |v| - 1 / radius rises to that root from below.
    """
    p, q, r = where(a > 0, 2 * a * a, 2), where(b > 0, 2 * b * b, 2), a * b
    mu = maximum(full_like(a, 0), sqrt(g * g + h * h) / radius - (maximum(p, q) + r))
    for _ in range(_NEWTON_STEPS + 1):
        inverse_det = reciprocal((p + mu) * (q + mu) - r * r)
        v0 = (q + mu) * inverse_det * g - r * inverse_det * h
        v1 = (p + mu) * inverse_det * h - r * inverse_det * g
        norm_squared = v0 * v0 + v1 * v1
        norm = sqrt(norm_squared)
        adjugate_form = (q + mu) * v0 * v0 - 2 * r * v0 * v1 + (p + mu) * v1 * v1
        mu = maximum(
            full_like(a, 0),
            mu + (norm - radius) * (norm_squared / (inverse_det * adjugate_form)) / radius,
        )
    shrink = where(norm > radius, radius / norm, 1)
    return nan_to_zero(shrink * v0), nan_to_zero(shrink * v1)


@kernel
def _solve_stars(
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
    """Write to `out` the new v of the stars in the rows from `first` to `last`."""
    size = extrapolated.size
    for row in loop(first, last):
        end = (row + 1) * shape[2]
        for n in loop(0, shape[2], LANES):
            at = row * shape[2] + n
            s, t = (
                _load_difference(shape, direction.offset, extrapolated, row, n)
                for direction in directions
            )
            a = where(not_nan(s), full_like(s, directions[0].inverse_distance), 0)
            b = where(not_nan(t), full_like(t, directions[1].inverse_distance), 0)
            u, w = a * masked_load(v, at, end), b * masked_load(v, size + at, size + end)
            pixel_kappa = full_like(s, 1) if kappa is None else masked_load(kappa, at, end)
            g, h = a * (nan_to_zero(s) + 2 * u + w), b * (nan_to_zero(t) + u + 2 * w)
            u, w = _nearest_in_ball(a, b, g, h, radius * pixel_kappa * pixel_kappa)
            masked_store(out, at, end, u)
            masked_store(out, size + at, size + end, w)


@kernel
def _update_pixels(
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
    """Update `z` and `extrapolated` at the flat indices from `first` to `last`."""
    shifts = [(dz * shape[1] + dy) * shape[2] + dx for (dz, dy, dx), _ in directions]
    # A pixel has a neighbour behind it only from the flat index `shift` on. Split the range at each
    # shift, so that all the lanes of a SIMD vector have that neighbour, or none does.
    boundaries = [first, *(clip(pick(*shifts), first, last) for pick in (minimum, maximum)), last]
    for start, end in itertools.pairwise(boundaries):
        for at in loop(start, end, LANES):
            adjoint = full_like(z, 0)  # C'v
            for k, (shift, direction) in enumerate(zip(shifts, directions, strict=True)):
                v_k = v.view_from(k * z.size)
                behind = masked_load(v_k, at - shift, where(at >= shift, end, at) - shift)
                adjoint += direction.inverse_distance * (
                    masked_load(v_k, at, end) - nan_to_zero(behind)
                )
            old = masked_load(z, at, end)
            w = full_like(z, 1) if weights is None else masked_load(weights, at, end)
            new = clip(
                old + (w * (masked_load(y, at, end) - old) - gamma * adjoint) / (w + 3 * gamma),
                *data_range,
            )
            masked_store(z, at, end, new)
            masked_store(extrapolated, at, end, new + (new - old))
