"""Launchers for blur.cu, fad.cu, measures.cu and vectors.cu, and the Fourier transforms."""

from collections.abc import Callable, Sequence
from typing import Any

import cupy
import numpy as np

from napari_gcd.kernels.cuda.launch import Variant, launch, launch_and_sum, problem_arguments
from napari_gcd.model.checks import Array
from napari_gcd.model.potentials import Curve
from napari_gcd.model.problem import Problem


def cost(problem: Problem, x: Array, blurred: Array | None = None) -> float:
    arguments = *problem_arguments(problem), x, x if blurred is None else blurred, problem.isotropic
    return launch_and_sum(Variant.for_problem("measures", problem), "cost", x.shape, *arguments)


def gradient_gap(problem: Problem, x: Array) -> float:
    variant = Variant.for_problem("measures", problem)
    return launch_and_sum(variant, "gradient_gap", x.shape, *problem_arguments(problem), x)


def fad_stars(problem: Problem, radius: float, extrapolated: Array, v: Array, out: Array) -> None:
    _launch_fad(problem, "fad_stars", float(radius), extrapolated, v, out)


def fad_pixels(problem: Problem, gamma: float, v: Array, z: Array, extrapolated: Array) -> None:
    _launch_fad(problem, "fad_pixels", float(gamma), v, z, extrapolated)


def _launch_fad(problem: Problem, name: str, *arguments: Any) -> None:
    pairs = zip(
        problem.stencil.offsets.tolist(), problem.stencil.inverse_distance.tolist(), strict=True
    )
    directions = [
        number for offset, inverse_distance in pairs for number in (*offset, inverse_distance)
    ]
    # The kernels take exactly two directions, so pad with ones that have no weight.
    directions = [*directions, 0, 0, 0, 0.0, 0, 0, 0, 0.0][:8]
    launch(
        Variant("fad", problem.y.dtype),
        name,
        problem.y.shape,
        *problem_arguments(problem),
        *directions,
        *arguments,
    )


def correlate(
    x: Array, taps: Array, start: tuple[int, ...], shape: tuple[int, ...], reflect: bool
) -> Array:
    out = cupy.empty(shape, dtype=x.dtype)
    arguments = x, *x.shape, taps, *taps.shape, *start, reflect, out, *shape
    launch(Variant("blur", x.dtype), "correlate", shape, *arguments)
    return out


def separable(x: Array, taps: list[np.ndarray], reflect: bool) -> Array:
    for axis, row in enumerate(taps):
        if len(row) > 1 or axis == 2:  # so that the result is always a new array
            shape = [len(row) if n == axis else 1 for n in range(3)]
            kernel = cupy.asarray(row.reshape(shape).astype(x.dtype))
            x = correlate(x, kernel, tuple(-(n // 2) for n in shape), x.shape, reflect)
    return x


def rfftn(x: Array, shape: Sequence[int]) -> Array:
    return cupy.fft.rfftn(x, s=shape, axes=(0, 1, 2))


def irfftn(spectrum: Array, shape: Sequence[int]) -> Array:
    return cupy.fft.irfftn(spectrum, s=shape, axes=(0, 1, 2))


def multiplier(matrix: Any, dtype: np.dtype) -> Callable[[Array], Array]:
    csr_arrays = (
        matrix.indptr.astype(np.int64),
        matrix.indices.astype(np.int64),
        matrix.data.astype(dtype),
    )
    arrays = [cupy.asarray(array) for array in csr_arrays]

    def multiply(x: Array) -> Array:
        out = cupy.empty_like(x)
        launch(Variant("blur", x.dtype), "sparse_product", (1, 1, x.size), *arrays, x, out, x.size)
        return out

    return multiply


def extrapolate(x: Array, previous: Array, momentum: float) -> None:
    _launch_vector_kernel(x, "extrapolate", x, previous, x.size, float(momentum))


def combine(a: float, x: Array, b: float, y: Array) -> None:
    _launch_vector_kernel(x, "combine", float(a), x, float(b), y, x.size)


def dot(x: Array, y: Array) -> float:
    return launch_and_sum(Variant("vectors", x.dtype), "dot", (1, 1, x.size), x, y, x.size)


def curvature(curve: Curve, t: Array) -> Array:
    out = cupy.empty_like(t)
    _launch_vector_kernel(
        t, "curvatures", curve.kind, float(curve.delta), float(curve.power), t, out, t.size
    )
    return out


def normal_product(
    diagonal: Array, shifts: tuple[int, ...], pair_weights: Array, x: Array, out: Array
) -> None:
    if not shifts:
        cupy.multiply(diagonal, x, out=out)
    for k, shift in enumerate(shifts):
        _launch_vector_kernel(x, "normal_product", diagonal, pair_weights, k, shift, x, out, x.size)


def _launch_vector_kernel(x: Array, name: str, *arguments: Any) -> None:
    """Run a kernel of vectors.cu with a thread for each element of `x`."""
    launch(Variant("vectors", x.dtype), name, (1, 1, x.size), *arguments)
