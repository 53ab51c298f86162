"""Group coordinate descent. Equation numbers are those of McGaffin and Fessler (2015).

A group is the pixels of one parity along each axis (their Figure 1). A row's two groups are done
back to back while it is staged. The result is that of visiting the groups one after another.
"""

from collections.abc import Sequence

import numpy as np

from napari_gcd.kernels.cpu import wavefront
from napari_gcd.kernels.cpu.curves import curvature
from napari_gcd.kernels.cpu.maths import clip, or_zero
from napari_gcd.kernels.cpu.primal import rows
from napari_gcd.kernels.cpu.primal.rows import Pixels, Terms
from napari_gcd.kernels.cpu.wavefront import Piece
from napari_gcd.kernels.jit import (
    LANES,
    Buffer,
    Index,
    Variable,
    Vector,
    any_lane,
    full_like,
    kernel,
    load,
    loop,
    maximum,
    not_nan,
    store,
    when,
    where,
)
from napari_gcd.model.potentials import ABSOLUTE
from napari_gcd.model.problem import Problem

_ALL_GROUPS = 0xFF


def gcd_sweeps(
    problem: Problem,
    x: np.ndarray,
    inner: int,
    relaxations: Sequence[float],
    group: tuple[int, ...] | None = None,
) -> None:
    terms = Terms.of(problem)
    groups = 1 << 4 * group[0] + 2 * group[1] + group[2] if group else _ALL_GROUPS

    def sweep(piece: Piece, factors: np.ndarray) -> None:
        leads = np.empty(terms.inverse_distance.size * LANES, x.dtype)
        _sweep(piece, factors, terms, terms.new_buffer(), x, groups, inner, leads)

    images = 2 + (problem.weights is not None) + (problem.kappa is not None)
    work = terms.work(x.shape[0] * x.shape[1]) // (8 if group else 1)
    wavefront.run(sweep, relaxations, x.shape, images * x[0, 0].nbytes, work)


@kernel
def _sweep(
    piece: Piece,
    relaxations: Buffer,
    terms: Terms,
    buffer: Buffer,
    x: Buffer,
    groups: Index,
    inner: Index,
    leads: Buffer,
) -> None:
    """`groups` has a bit for each group that is to be updated."""
    height = terms.shape[1]
    for sweep, z, y in wavefront.visits(terms.shape, piece, relaxations.size):
        parities, row = (groups >> 4 * (z % 2) + 2 * (y % 2)) & 3, z * height + y
        with when(parities > 0):
            relaxation = full_like(x, relaxations[sweep])
            rows.stage(terms, buffer, x, z, y, True)
            for parity in loop(1 - parities % 2, 1 + parities // 2):
                for pixels in rows.packs(terms, buffer, parity):
                    rows.fetch_ahead(terms, terms.y, row + 2, pixels)
                    rows.fetch_ahead(terms, x, row + height + 2, pixels)
                    if terms.psi.kind == ABSOLUTE:
                        new = _tv_update(terms, buffer, pixels, inner, leads)
                    else:
                        new = _smooth_update(terms, buffer, pixels, inner, relaxation)
                    # A pixel with no weight and no neighbour gives 0 / 0, and stays as it is.
                    store(buffer, pixels.at, where(not_nan(new), new, pixels.x))
            rows.unstage_row(terms, buffer, x, row)


def _smooth_update(
    terms: Terms, buffer: Buffer, pixels: Pixels, inner: Index, relaxation: Vector
) -> Vector:
    """`inner` steps of (15): minimise the parabola with Huber's curvature. The last goes further
    by the factor `relaxation`."""
    new = Variable(pixels.x)
    for step in loop(inner):
        x = new.value
        slope, hessian = rows.penalty_parabola(terms, buffer, pixels, x)
        fit = pixels.w * curvature(terms.phi, x - pixels.y)
        move = (fit * (x - pixels.y) + slope) / (fit + hessian)
        new.value = clip(x - where(step + 1 < inner, 1, relaxation) * move, *terms.bounds)
    return new.value


def _tv_update(terms: Terms, buffer: Buffer, pixels: Pixels, inner: Index, leads: Buffer) -> Vector:
    """Up to `inner` steps of the dual recursion (28), in primal form, with the early exit (29).

    With d_l = |x_j - x_l|, e_l = max(epsilon, d_l) and g starting at 0, a step is
    u_l = x_l - (e_l - d_l) g_l;  x = (w y + sum b_l u_l / e_l) / (w + sum b_l / e_l);
    g_l = (x - u_l) / e_l. The paper prints (28) with the opposite sign before M.
    `leads` keeps x_j - u_l from one step to the next, and `psi.delta` is epsilon.
    """
    old, w, strength = pixels.x, pixels.w, terms.strength * pixels.kappa
    new, move, active = Variable(old), Variable(full_like(old, 0)), Variable(not_nan(old))
    for step in loop(inner):
        with when(any_lane(active.value)):
            slope, hessian = Variable(full_like(old, 0)), Variable(full_like(old, 0))
            for k in loop(terms.inverse_distance.size):
                t, coupling = rows.pair(terms, buffer, pixels, old, k)
                inverse, extrapolated = curvature(terms.psi, t), Variable(t)
                with when(step > 0):
                    slack = maximum(terms.psi.delta - abs(t), 0)
                    extrapolated.value += slack * (move.value + load(leads, k * LANES)) * inverse
                store(leads, k * LANES, extrapolated.value)
                slope.value += or_zero(coupling * inverse * extrapolated.value)
                hessian.value += where(not_nan(t), coupling * inverse, 0)
            force = w * (old - pixels.y) + strength * slope.value
            move.value = -force / (w + strength * hessian.value)
            new.value = where(active.value, clip(old + move.value, *terms.bounds), new.value)
            with when(step + 1 < inner):
                active.value &= _tv_rise(terms, buffer, pixels, new.value - old) > 0
    return new.value


def _tv_rise(terms: Terms, buffer: Buffer, pixels: Pixels, move: Vector) -> Vector:
    """How much the pixels' own costs (8) would rise by `move`."""
    penalty = Variable(full_like(move, 0))
    for k in loop(terms.inverse_distance.size):
        t, coupling = rows.pair(terms, buffer, pixels, pixels.x, k)
        penalty.value += or_zero(coupling * (abs(t + move) - abs(t)))
    fit = pixels.w * move * (pixels.x - pixels.y + 0.5 * move)
    return fit + terms.strength * pixels.kappa * penalty.value
