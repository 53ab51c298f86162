"""Operations on images as flat vectors."""

import numpy as np

from napari_gcd.kernels.cpu import curves, threads
from napari_gcd.kernels.cpu.compiler import kernel
from napari_gcd.kernels.cpu.maths import or_zero
from napari_gcd.kernels.cpu.simd import LANES, filled, read, total, widen, write
from napari_gcd.model.potentials import Curve

_CHUNK = 4096
"""Sums are taken over chunks of this size, so that they do not depend on the threads."""


def extrapolate(x: np.ndarray, previous: np.ndarray, momentum: float) -> None:
    threads.split(_extrapolate, x.size, x.size, x.reshape(-1), previous.reshape(-1), momentum)


def combine(a: float, x: np.ndarray, b: float, y: np.ndarray) -> None:
    threads.split(_combine, x.size, x.size, float(a), x.reshape(-1), float(b), y.reshape(-1))


def dot(x: np.ndarray, y: np.ndarray) -> float:
    sums = np.empty(-(-x.size // _CHUNK))
    threads.split(_dot, sums.size, x.size, x.reshape(-1), y.reshape(-1), sums)
    return float(sums.sum())


def curvature(curve: Curve, t: np.ndarray) -> np.ndarray:
    out = np.empty_like(t)
    threads.split(_curvature, t.size, 2 * t.size, curve, t.reshape(-1), out.reshape(-1))
    return out


def normal_product(
    diagonal: np.ndarray,
    shifts: tuple[int, ...],
    pair_weights: np.ndarray,
    x: np.ndarray,
    out: np.ndarray,
) -> None:
    flat = [array.reshape(-1) for array in (diagonal, pair_weights, x, out)]
    threads.split(
        _normal_product, x.size, x.size * (1 + len(shifts)), np.array(shifts, np.int64), *flat
    )


@kernel
def _extrapolate(
    first: int, last: int, x: np.ndarray, previous: np.ndarray, momentum: float
) -> None:
    for at in range(first, last, LANES):
        now = read(x, at, last)
        write(previous, at, last, now + momentum * (now - read(previous, at, last)))


@kernel
def _combine(first: int, last: int, a: float, x: np.ndarray, b: float, y: np.ndarray) -> None:
    for at in range(first, last, LANES):
        write(y, at, last, a * read(x, at, last) + b * read(y, at, last))


@kernel
def _dot(first: int, last: int, x: np.ndarray, y: np.ndarray, sums: np.ndarray) -> None:
    for chunk in range(first, last):
        running, end = filled(sums, 0), min(x.size, (chunk + 1) * _CHUNK)
        for at in range(chunk * _CHUNK, end, LANES):
            running += or_zero(widen(read(x, at, end)) * widen(read(y, at, end)))
        sums[chunk] = total(running)


@kernel
def _curvature(first: int, last: int, curve: Curve, t: np.ndarray, out: np.ndarray) -> None:
    for at in range(first, last, LANES):
        write(out, at, last, curves.curvature(curve, read(t, at, last)))


@kernel
def _normal_product(
    first: int,
    last: int,
    shifts: np.ndarray,
    diagonal: np.ndarray,
    pair_weights: np.ndarray,
    x: np.ndarray,
    out: np.ndarray,
) -> None:
    size = x.size
    for start in range(first, last, _CHUNK):
        end = min(last, start + _CHUNK)
        for at in range(start, end, LANES):
            write(out, at, end, read(diagonal, at, end) * read(x, at, end))
        for k in range(len(shifts)):
            for hop in (shifts[k], -shifts[k]):
                stop, owner = min(end, size - hop), k * size + min(hop, 0)
                for at in range(max(start, -hop), stop, LANES):
                    t = read(x, at, stop) - read(x, at + hop, stop + hop)
                    write(
                        out,
                        at,
                        stop,
                        read(out, at, stop) + read(pair_weights, owner + at, owner + stop) * t,
                    )
