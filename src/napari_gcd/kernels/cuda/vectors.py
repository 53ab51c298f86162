"""Launchers for vectors.cu."""

from typing import Any

import cupy

from napari_gcd.kernels.cuda.launch import Variant, launch, summed
from napari_gcd.model.checks import Array
from napari_gcd.model.potentials import Curve


def extrapolate(x: Array, previous: Array, momentum: float) -> None:
    _over(x, "extrapolate", x, previous, x.size, float(momentum))


def combine(a: float, x: Array, b: float, y: Array) -> None:
    _over(x, "combine", float(a), x, float(b), y, x.size)


def dot(x: Array, y: Array) -> float:
    return summed(Variant("vectors", x.dtype), "dot", (1, 1, x.size), x, y, x.size)


def curvature(curve: Curve, t: Array) -> Array:
    out = cupy.empty_like(t)
    _over(t, "curvatures", curve.kind, float(curve.delta), float(curve.power), t, out, t.size)
    return out


def stiffness(
    diagonal: Array, shifts: tuple[int, ...], springs: Array, x: Array, out: Array
) -> None:
    if not shifts:
        cupy.multiply(diagonal, x, out=out)
    for k, shift in enumerate(shifts):
        _over(x, "stiffness", diagonal, springs, k, shift, x, out, x.size)


def _over(x: Array, name: str, *arguments: Any) -> None:
    launch(Variant("vectors", x.dtype), name, (1, 1, x.size), *arguments)
