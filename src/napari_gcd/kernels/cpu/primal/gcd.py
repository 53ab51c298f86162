"""Group coordinate descent (GCD). Equation numbers are those of McGaffin and Fessler (2015).

A group is the pixels of one parity along each axis (their Figure 1). A row's two groups are updated
back to back while the row is in the buffer of `rows`. The result equals that of visiting the groups
one after another.
"""

from collections.abc import Sequence

import numpy as np

from napari_gcd.kernels.cpu import wavefront
from napari_gcd.kernels.cpu.curves import curvature
from napari_gcd.kernels.cpu.maths import clip, nan_to_zero
from napari_gcd.kernels.cpu.primal import rows
from napari_gcd.kernels.cpu.primal.rows import Pixels, Terms
from napari_gcd.kernels.cpu.wavefront import PlaneRange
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
    """Sweep `x` in place once for each of `relaxations`, with up to `inner` steps per pixel.

    If `group` is given, only the group with those parities (z, y, x) is updated.
    """
    terms = Terms.of(problem)
    group_mask = 1 << 4 * group[0] + 2 * group[1] + group[2] if group else _ALL_GROUPS

    def sweep(piece: PlaneRange, factors: np.ndarray) -> None:
        shifted_differences = np.empty(terms.inverse_distance.size * LANES, x.dtype)
        _sweep(piece, factors, terms, terms.new_buffer(), x, group_mask, inner, shifted_differences)

    array_count = 2 + (problem.weights is not None) + (problem.kappa is not None)
    work = terms.work(x.shape[0] * x.shape[1]) // (8 if group else 1)
    wavefront.run_sweeps(sweep, relaxations, x.shape, array_count * x[0, 0].nbytes, work)


@kernel
def _sweep(
    piece: PlaneRange,
    relaxations: Buffer,
    terms: Terms,
    buffer: Buffer,
    x: Buffer,
    group_mask: Index,
    inner_steps: Index,
    shifted_differences: Buffer,
) -> None:
    """Sweep `piece` of `x` once for each of `relaxations`.

    Bit 4 pz + 2 py + px of `group_mask` says whether to update the group with those parities.
    """
    height = terms.shape[1]
    for sweep, z, y in wavefront.visit_rows(terms.shape, piece, relaxations.size):
        row_groups, row = (group_mask >> 4 * (z % 2) + 2 * (y % 2)) & 3, z * height + y
        with when(row_groups > 0):
            relaxation = full_like(x, relaxations[sweep])
            rows.fill_buffer(terms, buffer, x, z, y, True)
            for parity in loop(1 - row_groups % 2, 1 + row_groups // 2):
                for pixels in rows.pixel_vectors(terms, buffer, parity):
                    rows.prefetch_row(terms, terms.y, row + 2, pixels)
                    rows.prefetch_row(terms, x, row + height + 2, pixels)
                    if terms.psi.kind == ABSOLUTE:
                        new = _tv_update(terms, buffer, pixels, inner_steps, shifted_differences)
                    else:
                        new = _smooth_update(terms, buffer, pixels, inner_steps, relaxation)
                    # A pixel with no weight and no neighbour gives 0 / 0, and stays as it is.
                    store(buffer, pixels.at, where(not_nan(new), new, pixels.x))
            rows.copy_row_back(terms, buffer, x, row)


def _smooth_update(
    terms: Terms, buffer: Buffer, pixels: Pixels, inner_steps: Index, relaxation: Vector
) -> Vector:
    """Return the pixels' new values after `inner_steps` steps of (15), for a smooth potential.

    Each step minimises the quadratic majorizer with Huber's curvature. The last step is lengthened
    by the factor `relaxation`.
    """
    new = Variable(pixels.x)
    for step in loop(inner_steps):
        x = new.value
        slope, hessian = rows.penalty_parabola(terms, buffer, pixels, x)
        fit_curvature = pixels.w * curvature(terms.phi, x - pixels.y)
        move = (fit_curvature * (x - pixels.y) + slope) / (fit_curvature + hessian)
        new.value = clip(x - where(step + 1 < inner_steps, 1, relaxation) * move, *terms.bounds)
    return new.value


def _tv_update(
    terms: Terms, buffer: Buffer, pixels: Pixels, inner_steps: Index, shifted_differences: Buffer
) -> Vector:
    """Return the pixels' new values under total variation (TV).

    Take up to `inner_steps` steps of the dual recursion (28), in primal form, with the early exit
    (29). With d_l = |x_j - x_l|, e_l = max(epsilon, d_l) and g starting at 0, a step is

        u_l = x_l - (e_l - d_l) g_l
        x = (w y + sum b_l u_l / e_l) / (w + sum b_l / e_l)
        g_l = (x - u_l) / e_l

    The paper prints (28) with the opposite sign before M. `shifted_differences` keeps x_j - u_l
    from one step to the next, and `psi.delta` is epsilon.
    """
    old, w, strength = pixels.x, pixels.w, terms.strength * pixels.kappa
    new, move, active = Variable(old), Variable(full_like(old, 0)), Variable(not_nan(old))
    for step in loop(inner_steps):
        with when(any_lane(active.value)):
            slope, hessian = Variable(full_like(old, 0)), Variable(full_like(old, 0))
            for k in loop(terms.inverse_distance.size):
                t, coupling = rows.load_pair(terms, buffer, pixels, old, k)
                inverse_e, shifted_t = curvature(terms.psi, t), Variable(t)
                with when(step > 0):
                    slack = maximum(terms.psi.delta - abs(t), 0)
                    shifted_t.value += (
                        slack * (move.value + load(shifted_differences, k * LANES)) * inverse_e
                    )
                store(shifted_differences, k * LANES, shifted_t.value)
                slope.value += nan_to_zero(coupling * inverse_e * shifted_t.value)
                hessian.value += where(not_nan(t), coupling * inverse_e, 0)
            gradient = w * (old - pixels.y) + strength * slope.value
            move.value = -gradient / (w + strength * hessian.value)
            new.value = where(active.value, clip(old + move.value, *terms.bounds), new.value)
            with when(step + 1 < inner_steps):
                active.value &= _tv_cost_change(terms, buffer, pixels, new.value - old) > 0
    return new.value


def _tv_cost_change(terms: Terms, buffer: Buffer, pixels: Pixels, move: Vector) -> Vector:
    """Return how much each pixel's local cost (8) would rise if `move` were added to the pixel."""
    penalty = Variable(full_like(move, 0))
    for k in loop(terms.inverse_distance.size):
        t, coupling = rows.load_pair(terms, buffer, pixels, pixels.x, k)
        penalty.value += nan_to_zero(coupling * (abs(t + move) - abs(t)))
    fit = pixels.w * move * (pixels.x - pixels.y + 0.5 * move)
    return fit + terms.strength * pixels.kappa * penalty.value
