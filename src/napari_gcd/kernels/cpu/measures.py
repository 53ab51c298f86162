"""The cost, and the bound on its excess. Rows are summed on their own, in float64, so that
the totals do not depend on the number of threads."""

import numpy as np

from napari_gcd.kernels.cpu import rows
from napari_gcd.kernels.cpu.compiler import inline, kernel
from napari_gcd.kernels.cpu.curves import pixel_gap, value
from napari_gcd.kernels.cpu.maths import or_zero
from napari_gcd.kernels.cpu.rows import Pixels, Terms, frozen
from napari_gcd.kernels.cpu.simd import Pack, filled, load, present, sqrt, total, where, widen
from napari_gcd.model.potentials import Curve
from napari_gcd.model.problem import Problem


def cost(problem: Problem, x: np.ndarray, blurred: np.ndarray | None = None) -> float:
    sums = np.empty(x.size // x.shape[2])
    arrays = frozen(x, x.dtype), frozen(blurred, x.dtype)
    rows.over_rows(_cost_rows, problem, sums.size, *arrays, problem.isotropic, sums)
    return float(sums.sum())


def gradient_gap(problem: Problem, x: np.ndarray) -> float:
    sums = np.empty(x.size // x.shape[2])
    rows.over_rows(_gap_rows, problem, sums.size, frozen(x, x.dtype), sums)
    return float(sums.sum())


@inline
def gradient_norm(terms: Terms, buffer: np.ndarray, pixels: Pixels) -> Pack:
    """The norm of the pixels' forward differences, each divided by its distance."""
    squares = filled(buffer, 0)
    for k in range(len(terms.inverse_distance) // 2):
        t = or_zero(rows.pair(terms, buffer, pixels, pixels.x, k)[0]) * terms.inverse_distance[k]
        squares += t * t
    return sqrt(squares)


@rows.unswitched
def _penalty(terms: Terms, psi: Curve, buffer: np.ndarray, pixels: Pixels, isotropic: bool) -> Pack:
    """The pixels' share of the penalty: the pairs that they make with the pixels ahead."""
    penalty = filled(buffer, 0)
    if isotropic:
        penalty = pixels.kappa * value(psi, gradient_norm(terms, buffer, pixels))
    else:
        for k in range(len(terms.inverse_distance) // 2):
            t, coupling = rows.pair(terms, buffer, pixels, pixels.x, k)
            penalty = where(present(t), penalty + coupling * value(psi, t), penalty)
    return terms.strength * pixels.kappa * penalty


@kernel
def _cost_rows(
    first: int,
    last: int,
    terms: Terms,
    buffer: np.ndarray,
    x: np.ndarray,
    blurred: np.ndarray,
    isotropic: bool,
    sums: np.ndarray,
) -> None:
    for n in range(first, last):
        z, y = divmod(n, terms.shape[1])
        rows.stage(terms, buffer, x, z, y, False)
        if blurred.size:
            rows.stage_row(terms, buffer, rows.SPARE, blurred, z, y)
        running = filled(sums, 0)
        for parity in range(2):
            for at in rows.packs(terms, parity):
                pixels = rows.pixels_at(terms, buffer, at, parity)
                rows.fetch_ahead(terms, x, n + 1, pixels)
                fitted = load(
                    buffer, rows.in_slot(terms, at, rows.SPARE if blurred.size else rows.OWN)
                )
                fit = where(pixels.w > 0, pixels.w * value(terms.phi, fitted - pixels.y), 0)
                term = fit + _penalty(terms, buffer, pixels, isotropic)
                running += widen(where(present(pixels.x), term, 0))
        sums[n] = total(running)


@kernel
def _gap_rows(
    first: int, last: int, terms: Terms, buffer: np.ndarray, x: np.ndarray, sums: np.ndarray
) -> None:
    for n in range(first, last):
        rows.stage(terms, buffer, x, n // terms.shape[1], n % terms.shape[1], True)
        running = filled(sums, 0)
        for parity in range(2):
            for at in rows.packs(terms, parity):
                pixels = rows.pixels_at(terms, buffer, at, parity)
                rows.fetch_ahead(terms, x, n + 1, pixels)
                slope = rows.penalty_parabola(terms, buffer, pixels, pixels.x)[0]
                slope += pixels.w * (pixels.x - pixels.y)
                running += widen(pixel_gap(slope, pixels.w, pixels.x, terms.box))
        sums[n] = total(running)
