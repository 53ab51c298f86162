"""The two steps of FAD. `napari_gcd.solvers.fad` says how they make up the paper's ADMM."""

import numpy as np

from napari_gcd.kernels.cpu import threads
from napari_gcd.kernels.cpu.compiler import inline, kernel
from napari_gcd.kernels.cpu.maths import clip, or_zero
from napari_gcd.kernels.cpu.rows import frozen
from napari_gcd.kernels.cpu.simd import (
    LANES,
    Pack,
    filled,
    maximum,
    present,
    read,
    reciprocal,
    sqrt,
    where,
    write,
)
from napari_gcd.model.problem import Problem

_NEWTON_STEPS = 3


def fad_stars(
    problem: Problem, radius: float, lead: np.ndarray, v: np.ndarray, out: np.ndarray
) -> None:
    arrays = frozen(problem.kappa, lead.dtype), lead.reshape(-1), v.reshape(-1), out.reshape(-1)
    count = lead.size // lead.shape[2]
    threads.split(
        _stars, count, 6 * lead.size, lead.shape, *_directions(problem), float(radius), *arrays
    )


def fad_pixels(
    problem: Problem, gamma: float, v: np.ndarray, z: np.ndarray, lead: np.ndarray
) -> None:
    offsets, inverse_distance = _directions(problem)
    shifts = offsets @ (z.shape[1] * z.shape[2], z.shape[2], 1)
    data = frozen(problem.y, z.dtype), frozen(problem.weights, z.dtype), problem.box
    flat = (array.reshape(-1) for array in (v, z, lead))
    threads.split(_pixels, z.size, 2 * z.size, shifts, inverse_distance, float(gamma), *data, *flat)


def _directions(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """Exactly two. One that the image lacks has no inverse_distance."""
    offsets, inverse_distance, count = (
        np.zeros((2, 3), np.int64),
        np.zeros(2),
        len(problem.stencil.offsets),
    )
    offsets[:count], inverse_distance[:count] = (
        problem.stencil.offsets,
        problem.stencil.inverse_distance,
    )
    return offsets, inverse_distance


@inline
def _difference(
    shape: tuple[int, int, int], offset: np.ndarray, lead: np.ndarray, row: int, n: int
) -> Pack:
    z, y = row // shape[1] + offset[0], row % shape[1] + offset[1]
    if z >= shape[0] or y >= shape[1]:
        return filled(lead, np.nan)
    here, there = row * shape[2], (z * shape[1] + y) * shape[2]
    return read(lead, here + n, here + shape[2]) - read(
        lead, there + n + offset[2], there + shape[2]
    )


@inline
def _nearest_in_ball(a: Pack, b: Pack, g: Pack, h: Pack, radius: Pack) -> tuple[Pack, Pack]:
    """Solve (M + mu I) v = (g, h), M = [[2a^2, ab], [ab, 2b^2]], with the least mu >= 0 that puts
    v in the ball. Newton's method on 1 / |v| - 1 / radius rises to that root from below."""
    p, q, r = where(a > 0, 2 * a * a, 2), where(b > 0, 2 * b * b, 2), a * b
    mu = maximum(filled(a, 0), sqrt(g * g + h * h) / radius - (maximum(p, q) + r))
    first, second, norm = g, h, radius
    for step in range(_NEWTON_STEPS + 1):
        inverse = reciprocal((p + mu) * (q + mu) - r * r)
        first, second = (
            ((q + mu) * inverse * g - r * inverse * h),
            ((p + mu) * inverse * h - r * inverse * g),
        )
        squares = first * first + second * second
        norm = sqrt(squares)
        if step < _NEWTON_STEPS:
            hessian = inverse * (
                (q + mu) * first * first - 2 * r * first * second + (p + mu) * second * second
            )
            mu = maximum(filled(a, 0), mu + (norm - radius) * (squares / hessian) / radius)
    shrink = where(norm > radius, radius / norm, 1)
    return or_zero(shrink * first), or_zero(shrink * second)


@kernel
def _stars(
    first: int,
    last: int,
    shape: tuple[int, int, int],
    offsets: np.ndarray,
    inverse_distance: np.ndarray,
    radius: float,
    kappa: np.ndarray,
    lead: np.ndarray,
    v: np.ndarray,
    out: np.ndarray,
) -> None:
    size = lead.size
    for row in range(first, last):
        end = (row + 1) * shape[2]
        for n in range(0, shape[2], LANES):
            at = row * shape[2] + n
            s, t = (
                _difference(shape, offsets[0], lead, row, n),
                _difference(shape, offsets[1], lead, row, n),
            )
            a, b = (
                where(present(s), filled(s, inverse_distance[0]), 0),
                where(present(t), filled(t, inverse_distance[1]), 0),
            )
            u, w = a * read(v, at, end), b * read(v, size + at, size + end)
            local = read(kappa, at, end) if kappa.size else filled(s, 1)
            g, h = a * (or_zero(s) + 2 * u + w), b * (or_zero(t) + u + 2 * w)
            u, w = _nearest_in_ball(a, b, g, h, radius * local * local)
            write(out, at, end, u)
            write(out, size + at, size + end, w)


@kernel
def _pixels(
    first: int,
    last: int,
    shifts: np.ndarray,
    inverse_distance: np.ndarray,
    gamma: float,
    y: np.ndarray,
    weights: np.ndarray,
    box: tuple[float, float],
    v: np.ndarray,
    z: np.ndarray,
    lead: np.ndarray,
) -> None:
    start = first
    while start < last:
        # A run ends where a pixel behind begins to exist.
        end = last
        for shift in shifts:
            end = min(end, shift) if shift > start else end
        for at in range(start, end, LANES):
            flow = filled(z, 0)
            for k in range(2):
                base = k * z.size
                flow += inverse_distance[k] * read(v, base + at, base + end)
                if at >= shifts[k]:
                    flow -= inverse_distance[k] * read(
                        v, base + at - shifts[k], base + end - shifts[k]
                    )
            old, w = read(z, at, end), read(weights, at, end) if weights.size else filled(z, 1)
            new = clip(
                old + (w * (read(y, at, end) - old) - gamma * flow) / (w + 3 * gamma),
                box[0],
                box[1],
            )
            write(z, at, end, new)
            write(lead, at, end, new + (new - old))
        start = end
