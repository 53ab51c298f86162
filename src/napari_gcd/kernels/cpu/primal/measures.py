"""The cost, and an upper bound on its gap to the minimum.

Each row is summed separately, in float64, so that the totals do not depend on the number of
threads.
"""

import numpy as np

from napari_gcd.kernels.cpu.curves import pixel_gap, value
from napari_gcd.kernels.cpu.primal import rows
from napari_gcd.kernels.cpu.primal.rows import Pixels, Terms
from napari_gcd.kernels.jit import (
    Buffer,
    Index,
    Variable,
    Vector,
    full_like,
    kernel,
    loop,
    not_nan,
    sqrt,
    sum_lanes,
    where,
    widen,
)
from napari_gcd.model.problem import Problem


def cost(problem: Problem, x: np.ndarray, blurred: np.ndarray | None = None) -> float:
    """Return the cost J(x). `blurred` is Ax, or None if A is the identity."""
    return rows.sum_over_rows(_cost_rows, problem, x, blurred, problem.isotropic)


def gradient_gap(problem: Problem, x: np.ndarray) -> float:
    """Return an upper bound on J(x) - min J, for a smooth potential and the least-squares fit."""
    return rows.sum_over_rows(_gap_rows, problem, x)


def _penalty(terms: Terms, buffer: Buffer, pixels: Pixels, isotropic: bool) -> Vector:
    """Return the penalty on the pairs that `pixels` form with their neighbours ahead."""
    running_sum = Variable(full_like(buffer, 0))
    for k in loop(terms.inverse_distance.size // 2):
        t, coupling = rows.load_pair(terms, buffer, pixels, pixels.x, k)
        slope = t * terms.inverse_distance[k]
        term = slope * slope if isotropic else coupling * value(terms.psi, t)
        running_sum.value += where(not_nan(t), term, 0)
    penalty = (
        pixels.kappa * value(terms.psi, sqrt(running_sum.value)) if isotropic else running_sum.value
    )
    return terms.strength * pixels.kappa * penalty


@kernel
def _cost_rows(
    first: Index,
    last: Index,
    terms: Terms,
    buffer: Buffer,
    x: Buffer,
    blurred: Buffer | None,
    isotropic: bool,
    sums: Buffer,
) -> None:
    """Write to `sums` the cost of each row from `first` to `last`."""
    for row in loop(first, last):
        z, y = divmod(row, terms.shape[1])
        rows.fill_buffer(terms, buffer, x, z, y, False)
        if blurred is not None:
            rows.copy_to_slot(terms, buffer, rows.BLURRED_SLOT, blurred, z, y)
        running_sum = Variable(full_like(sums, 0))
        for parity in loop(2):
            for pixels in rows.pixel_vectors(terms, buffer, parity):
                _prefetch_next_rows(terms, x, row, pixels)
                slot = rows.X_SLOT if blurred is None else rows.BLURRED_SLOT
                residual = rows.load_from_slot(terms, buffer, pixels.at, slot) - pixels.y
                fit = where(pixels.w > 0, pixels.w * value(terms.phi, residual), 0)
                term = fit + _penalty(terms, buffer, pixels, isotropic)
                running_sum.value += widen(where(not_nan(pixels.x), term, 0))
        sums[row] = sum_lanes(running_sum.value)


@kernel
def _gap_rows(
    first: Index, last: Index, terms: Terms, buffer: Buffer, x: Buffer, sums: Buffer
) -> None:
    """Write to `sums` the contribution to `gradient_gap` of each row from `first` to `last`."""
    for row in loop(first, last):
        rows.fill_buffer(terms, buffer, x, row // terms.shape[1], row % terms.shape[1], True)
        running_sum = Variable(full_like(sums, 0))
        for parity in loop(2):
            for pixels in rows.pixel_vectors(terms, buffer, parity):
                _prefetch_next_rows(terms, x, row, pixels)
                slope = rows.penalty_parabola(terms, buffer, pixels, pixels.x)[0]
                slope += pixels.w * (pixels.x - pixels.y)
                running_sum.value += widen(pixel_gap(slope, pixels.w, pixels.x, terms.data_range))
        sums[row] = sum_lanes(running_sum.value)


def _prefetch_next_rows(terms: Terms, x: Buffer, row: Index, pixels: Pixels) -> None:
    rows.prefetch_row(terms, terms.y, row + 1, pixels)
    rows.prefetch_row(terms, x, row + terms.shape[1] + 2, pixels)
