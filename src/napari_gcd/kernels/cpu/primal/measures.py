"""The cost, and the bound on its excess. Rows are summed on their own, in float64, so that
the totals do not depend on the number of threads."""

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
    total,
    where,
    widen,
)
from napari_gcd.model.problem import Problem


def cost(problem: Problem, x: np.ndarray, blurred: np.ndarray | None = None) -> float:
    return rows.summed_over_rows(_cost_rows, problem, x, blurred, problem.isotropic)


def gradient_gap(problem: Problem, x: np.ndarray) -> float:
    return rows.summed_over_rows(_gap_rows, problem, x)


def _penalty(terms: Terms, buffer: Buffer, pixels: Pixels, isotropic: bool) -> Vector:
    """The pixels' share of the penalty: the pairs that they make with the pixels ahead."""
    running = Variable(full_like(buffer, 0))
    for k in loop(terms.inverse_distance.size // 2):
        t, coupling = rows.pair(terms, buffer, pixels, pixels.x, k)
        slope = t * terms.inverse_distance[k]
        term = slope * slope if isotropic else coupling * value(terms.psi, t)
        running.value += where(not_nan(t), term, 0)
    penalty = pixels.kappa * value(terms.psi, sqrt(running.value)) if isotropic else running.value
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
    for row in loop(first, last):
        z, y = divmod(row, terms.shape[1])
        rows.stage(terms, buffer, x, z, y, False)
        if blurred is not None:
            rows.stage_row(terms, buffer, rows.SPARE, blurred, z, y)
        running = Variable(full_like(sums, 0))
        for parity in loop(2):
            for pixels in rows.packs(terms, buffer, parity):
                _fetch_next(terms, x, row, pixels)
                slot = rows.OWN if blurred is None else rows.SPARE
                residual = rows.in_slot(terms, buffer, pixels.at, slot) - pixels.y
                fit = where(pixels.w > 0, pixels.w * value(terms.phi, residual), 0)
                term = fit + _penalty(terms, buffer, pixels, isotropic)
                running.value += widen(where(not_nan(pixels.x), term, 0))
        sums[row] = total(running.value)


@kernel
def _gap_rows(
    first: Index, last: Index, terms: Terms, buffer: Buffer, x: Buffer, sums: Buffer
) -> None:
    for row in loop(first, last):
        rows.stage(terms, buffer, x, row // terms.shape[1], row % terms.shape[1], True)
        running = Variable(full_like(sums, 0))
        for parity in loop(2):
            for pixels in rows.packs(terms, buffer, parity):
                _fetch_next(terms, x, row, pixels)
                slope = rows.penalty_parabola(terms, buffer, pixels, pixels.x)[0]
                slope += pixels.w * (pixels.x - pixels.y)
                running.value += widen(pixel_gap(slope, pixels.w, pixels.x, terms.data_range))
        sums[row] = total(running.value)


def _fetch_next(terms: Terms, x: Buffer, row: Index, pixels: Pixels) -> None:
    rows.fetch_ahead(terms, terms.y, row + 1, pixels)
    rows.fetch_ahead(terms, x, row + terms.shape[1] + 2, pixels)
