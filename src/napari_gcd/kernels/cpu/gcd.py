"""Group coordinate descent. Equation numbers are those of McGaffin and Fessler (2015).

A group is the pixels of one parity along each axis (their Figure 1). Rows of equal parity are
not neighbours, so threads share them freely, and a row's two groups are done back to back
while it is staged. The result is that of visiting the groups one after another.
"""

import itertools

import numpy as np

from napari_gcd.kernels.cpu import rows
from napari_gcd.kernels.cpu.compiler import inline, kernel
from napari_gcd.kernels.cpu.curves import curvature
from napari_gcd.kernels.cpu.maths import clip, or_zero
from napari_gcd.kernels.cpu.rows import Pixels, Terms
from napari_gcd.kernels.cpu.simd import (
    LANES,
    Pack,
    any_lane,
    filled,
    load,
    maximum,
    present,
    store,
    where,
)
from napari_gcd.model.potentials import ABSOLUTE, QUADRATIC, Curve
from napari_gcd.model.problem import Problem


def gcd_sweep(
    problem: Problem, x: np.ndarray, inner: int, group: tuple[int, ...] | None = None
) -> None:
    def run(
        first: int, last: int, terms: Terms, buffer: np.ndarray, parities: tuple[int, ...]
    ) -> None:
        leads = np.empty(len(terms.inverse_distance) * LANES, x.dtype)
        _sweep_rows(first, last, terms, buffer, x.reshape(-1), parities, inner, leads)

    columns = (group[2], group[2] + 1) if group else (0, 2)
    for pz, py in [group[:2]] if group else itertools.product((0, 1), repeat=2):
        if count := len(range(pz, x.shape[0], 2)) * len(range(py, x.shape[1], 2)):
            rows.over_rows(run, problem, count, (pz, py, *columns))


@kernel
def _sweep_rows(
    first: int,
    last: int,
    terms: Terms,
    buffer: np.ndarray,
    x: np.ndarray,
    parities: tuple[int, ...],
    inner: int,
    leads: np.ndarray,
) -> None:
    pz, py, first_px, last_px = parities
    per_plane = (terms.shape[1] - py + 1) // 2
    for n in range(first, last):
        z, y = 2 * (n // per_plane) + pz, 2 * (n % per_plane) + py
        row = z * terms.shape[1] + y
        rows.stage(terms, buffer, x, z, y, True)
        for parity in range(first_px, last_px):
            for at in rows.packs(terms, parity):
                pixels = rows.pixels_at(terms, buffer, at, parity)
                rows.fetch_ahead(terms, x, row + 2, pixels)
                if terms.psi.kind == ABSOLUTE:
                    new = _tv_update(terms, buffer, pixels, inner, leads)
                else:
                    new = _smooth_update(terms, buffer, pixels, inner)
                # A pixel with no weight and no neighbour gives 0 / 0, and stays as it is.
                store(buffer, at, where(present(new), new, pixels.x))
        rows.unstage_row(terms, buffer, rows.OWN, x, row)


@inline
def _smooth_update(terms: Terms, buffer: np.ndarray, pixels: Pixels, inner: int) -> Pack:
    """`inner` steps of (15): minimise the parabola with Huber's curvature."""
    x, y, w = pixels.x, pixels.y, pixels.w
    for _ in range(inner):
        slope, hessian = rows.penalty_parabola(terms, buffer, pixels, x)
        fit = w if terms.phi.kind == QUADRATIC else w * curvature(terms.phi, x - y)
        x = clip(x - (fit * (x - y) + slope) / (fit + hessian), terms.bounds[0], terms.bounds[1])
    return x


@inline
def _tv_update(
    terms: Terms, buffer: np.ndarray, pixels: Pixels, inner: int, leads: np.ndarray
) -> Pack:
    """Up to `inner` steps of the dual recursion (28), in primal form, with the early exit (29).

    With d_l = |x_j - x_l|, e_l = max(epsilon, d_l) and g starting at 0, a step is
    u_l = x_l - (e_l - d_l) g_l;  x = (w y + sum b_l u_l / e_l) / (w + sum b_l / e_l);
    g_l = (x - u_l) / e_l. The paper prints (28) with the opposite sign before M.
    `leads` keeps x_j - u_l from one step to the next, and `psi.delta` is epsilon.
    """
    old, w, strength = pixels.x, pixels.w, terms.strength * pixels.kappa
    new, move, active = old, filled(old, 0), present(old)
    for step in range(inner):
        slope, hessian = filled(old, 0), filled(old, 0)
        for k in range(len(terms.inverse_distance)):
            t, coupling = rows.pair(terms, buffer, pixels, old, k)
            inverse, lead = curvature(Curve(ABSOLUTE, terms.psi.delta, 1.0), t), t
            if step:
                slack = maximum(terms.psi.delta - abs(t), 0)
                lead += slack * (move + load(leads, k * LANES)) * inverse
            store(leads, k * LANES, lead)
            slope = where(present(t), slope + coupling * inverse * lead, slope)
            hessian = where(present(t), hessian + coupling * inverse, hessian)
        move = -(w * (old - pixels.y) + strength * slope) / (w + strength * hessian)
        new = where(active, clip(old + move, terms.bounds[0], terms.bounds[1]), new)
        if step + 1 < inner:
            active = active & (_tv_rise(terms, buffer, pixels, new - old) > 0)
            if not any_lane(active):
                break
    return new


@inline
def _tv_rise(terms: Terms, buffer: np.ndarray, pixels: Pixels, move: Pack) -> Pack:
    """How much the pixels' own costs (8) would rise by `move`."""
    penalty = filled(move, 0)
    for k in range(len(terms.inverse_distance)):
        t, coupling = rows.pair(terms, buffer, pixels, pixels.x, k)
        penalty += or_zero(coupling * (abs(t + move) - abs(t)))
    fit = pixels.w * move * (pixels.x - pixels.y + 0.5 * move)
    return fit + terms.strength * pixels.kappa * penalty
