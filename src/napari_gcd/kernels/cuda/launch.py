"""Compiling the .cu files, and launching their kernels.

CuPy does not check a kernel's arguments, so every number passes through `launch`, which gives it
the width that all our kernels declare: ``real`` for a float and ``integer`` for an int.
"""

import functools
import math
from importlib import resources
from typing import Any, NamedTuple

import cupy
import numpy as np

from napari_gcd.kernels import compiling
from napari_gcd.kernels.interruption import checkpoint
from napari_gcd.model import potentials, wiener
from napari_gcd.model.checks import Array
from napari_gcd.model.problem import Problem

_THREADS = 256
_WARP = 32
_GRID_LIMITS = (2**31 - 1, 65535, 65535)
_SUMMING_BLOCKS = 1024

Shape = tuple[int, ...]


class Variant(NamedTuple):
    """What is fixed when a file is compiled. Only the files that loop over neighbours use all."""

    file: str
    dtype: np.dtype
    psi: int = potentials.QUADRATIC
    volume: bool = True
    """Whether there may be neighbours along y."""
    diagonals: bool = False

    @classmethod
    def for_problem(cls, file: str, problem: Problem) -> "Variant":
        volume = bool(problem.stencil.offsets[:, 1].any())
        return cls(file, problem.y.dtype, problem.psi.kind, volume, problem.stencil.diagonals)

    @property
    def code(self) -> str:
        """One string that includes nothing, because CuPy's cache does not see included files."""
        kinds = ", ".join(f"{kind.name} = {kind}" for kind in potentials.Kind)
        constants = [
            f"constexpr {type(value).__name__} {name} = {value};"
            for name, value in vars(wiener).items()
            if self.file == "refine" and name.isupper()
        ]
        texts = [
            resources.files(__package__).joinpath(f"{name}.cu").read_text("ascii")
            for name in ("common", "curves", self.file)
        ]
        return "\n".join([f"enum {{ {kinds} }};", *constants, *texts])

    @property
    def options(self) -> tuple[str, ...]:
        return (
            "--std=c++17",
            f"-DREAL={'float' if self.dtype == np.float32 else 'double'}",
            f"-DPSI={self.psi}",
            f"-DVOLUME={self.volume:d}",
            f"-DDIAGONALS={self.diagonals:d}",
        )


def launch(variant: Variant, name: str, shape: Shape, *arguments: Any) -> None:
    """Run a kernel with a thread for each place in `shape`, as far as the grid's limits allow."""
    if math.prod(shape):
        _run(variant, name, *_geometry(shape, math.inf), arguments)


def launch_blocks(variant: Variant, name: str, count: int, *arguments: Any) -> None:
    """Run a kernel on a row of `count` full blocks of threads."""
    if count:
        _run(variant, name, (count, 1, 1), (_THREADS, 1, 1), arguments)


def summed(variant: Variant, name: str, shape: Shape, *arguments: Any) -> float:
    """Run a kernel whose last argument takes a double from each thread, and add those up.

    There are no atomics, so the sum is the same every time.
    """
    grid, block = _geometry(shape, _SUMMING_BLOCKS)
    sums = cupy.empty(math.prod(grid) * math.prod(block), dtype=np.float64)
    _run(variant, name, grid, block, (*arguments, sums))
    return float(sums.sum())


def problem_arguments(problem: Problem) -> tuple[Any, ...]:
    """What PROBLEM_PARAMETERS in common.cu takes."""
    inverse_distance = [0.0] * 8
    for offset, value in zip(
        problem.stencil.offsets, problem.stencil.inverse_distance, strict=True
    ):
        inverse_distance[int(np.abs(offset) @ (4, 2, 1))] = float(value)
    reals = (2 * problem.beta, *problem.psi[1:], *problem.phi[1:], *problem.bounds, *problem.box)
    return (
        problem.y,
        *optional(problem.weights, problem.y),
        *optional(problem.kappa, problem.y),
        *problem.y.shape,
        problem.phi.kind,
        *map(float, reals),
        *inverse_distance[1:],
    )


def optional(array: Array | None, spare: Array) -> tuple[Array, bool]:
    """An array that may be absent, as a pointer that is always valid and a flag."""
    return (spare, False) if array is None else (array, True)


def _geometry(shape: Shape, most_blocks: float) -> tuple[Shape, Shape]:
    """The grid and the block, as (x, y, z), for a `shape` that is (z, y, x)."""
    depth, height, width = shape
    across = min(_THREADS, _power_of_two(width), _WARP if depth * height >= 8 else _THREADS)
    down = min(_THREADS // across, _power_of_two(height))
    block = across, down, min(_THREADS // (across * down), _power_of_two(depth), 64)
    grid: list[int] = []
    for size, side, limit in zip(shape[::-1], block, _GRID_LIMITS, strict=True):
        grid.append(int(min(-(-size // side), limit, most_blocks / math.prod(grid))))
    return tuple(grid), block


def _power_of_two(size: int) -> int:
    return 1 << (size - 1).bit_length()


def _run(
    variant: Variant, name: str, grid: Shape, block: Shape, arguments: tuple[Any, ...]
) -> None:
    checkpoint()
    real = variant.dtype.type
    with np.errstate(over="ignore"):  # a bound beyond float32 is as good as none
        exact = tuple(
            real(a) if isinstance(a, float) else np.int64(a) if isinstance(a, int) else a
            for a in arguments
        )
    _kernel(variant, name, cupy.cuda.runtime.getDevice())(grid, block, exact)


@functools.cache
def _kernel(variant: Variant, name: str, device: int) -> Any:
    compiling.active.add(variant)
    try:
        return cupy.RawModule(code=variant.code, options=variant.options).get_function(name)
    finally:
        compiling.active.discard(variant)
