"""Compiling the .cu files, and launching their kernels.

CuPy does not check a kernel's arguments, so every number passes through `Launch`, which gives it
the width that all our kernels declare: ``real`` for a float and ``integer`` for an int.
"""

import functools
import math
import weakref
from collections.abc import Callable
from importlib import resources
from typing import Any, NamedTuple, TypeVar

import cupy
import numpy as np

from napari_gcd.kernels import compiling
from napari_gcd.model import potentials, wiener
from napari_gcd.model.checks import Array
from napari_gcd.model.interruption import checkpoint
from napari_gcd.model.problem import Problem

_THREADS = 256
_WARP = 32
_GRID_LIMITS = (2**31 - 1, 65535, 65535)
_SUMMING_BLOCKS = 1024
_SHARED_BYTES = 48 * 1024  # what every GPU grants a block

Shape = tuple[int, ...]
T = TypeVar("T")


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
        return "\n".join(
            [f"enum {{ {kinds}, PAIR_STEPS = {potentials.PAIR_STEPS} }};", *constants, *texts]
        )

    @property
    def options(self) -> tuple[str, ...]:
        return (
            "--std=c++17",
            f"-DREAL={'float' if self.dtype == np.float32 else 'double'}",
            f"-DPSI={self.psi}",
            f"-DVOLUME={self.volume:d}",
            f"-DDIAGONALS={self.diagonals:d}",
        )


class Launch:
    """A kernel with its grid and its first arguments, which are converted only once."""

    def __init__(
        self,
        variant: Variant,
        name: str,
        grid: Shape,
        block: Shape,
        *arguments: Any,
        shared: int = 0,
    ) -> None:
        self._kernel = _kernel(variant, name, cupy.cuda.runtime.getDevice())
        self._sizes, self._shared = (grid, block), shared
        self._real = variant.dtype.type
        self._arguments = _all_exact(variant.dtype, arguments)

    def __call__(self, *more: Any) -> None:
        """Run it, with `more` arguments after the first."""
        checkpoint()
        arguments = self._arguments + tuple([_exact(self._real, value) for value in more])
        self._kernel(*self._sizes, arguments, shared_mem=self._shared)


def over_places(variant: Variant, name: str, shape: Shape, *arguments: Any) -> Launch:
    """A launch with a thread for each place in `shape`, as far as the grid's limits allow."""
    return Launch(variant, name, *_geometry(shape, math.inf), *arguments)


def launch(variant: Variant, name: str, shape: Shape, *arguments: Any) -> None:
    if math.prod(shape):
        over_places(variant, name, shape, *arguments)()


def launch_blocks(variant: Variant, name: str, count: int, *arguments: Any) -> None:
    """Run a kernel on a row of `count` full blocks of threads."""
    if count:
        Launch(variant, name, (count, 1, 1), (_THREADS, 1, 1), *arguments)()


def over_rows(
    variant: Variant, name: str, shape: Shape, tile: int, colours: int, *arguments: Any
) -> Launch:
    """A launch with a block for each row of one colour, or of two. After `arguments`, the kernel
    is told whether it has shared memory for a `tile` of so many rows."""
    depth, height, width = shape
    grid = min(-(-depth // 2) * -(-height // 2), _GRID_LIMITS[0]), colours, 1
    block = min(_THREADS, max(_WARP, _power_of_two(-(-width // 2)))), 1, 1
    tiled = (size := tile * width * variant.dtype.itemsize) <= _SHARED_BYTES
    return Launch(variant, name, grid, block, *arguments, tiled, shared=size * tiled)


def row_colours(shape: Shape) -> list[int]:
    """The colours 2 pz + py that an image's rows have, in the order of a sweep."""
    return [2 * pz + py for pz in range(min(2, shape[0])) for py in range(min(2, shape[1]))]


def summed(variant: Variant, name: str, shape: Shape, *arguments: Any) -> float:
    """Run a kernel whose last argument takes a double from each thread, and add those up.

    There are no atomics, so the sum is the same every time.
    """
    grid, block = _geometry(shape, _SUMMING_BLOCKS)
    sums = cupy.empty(math.prod(grid) * math.prod(block), dtype=np.float64)
    Launch(variant, name, grid, block, *arguments)(sums)
    return float(sums.sum())


def once_for_each(function: Callable[[Problem], T]) -> Callable[[Problem], T]:
    """Keep the result of `function` for as long as its problem lives."""
    results: weakref.WeakKeyDictionary[Problem, T] = weakref.WeakKeyDictionary()

    @functools.wraps(function)
    def kept(problem: Problem) -> T:
        if problem not in results:
            results[problem] = function(problem)
        return results[problem]

    return kept


@once_for_each
def problem_arguments(problem: Problem) -> tuple[Any, ...]:
    """What PROBLEM_PARAMETERS in common.cu takes."""
    inverse_distance = [0.0] * 8
    for offset, value in zip(
        problem.stencil.offsets, problem.stencil.inverse_distance, strict=True
    ):
        inverse_distance[int(np.abs(offset) @ (4, 2, 1))] = float(value)
    reals = (
        2 * problem.beta,
        *problem.psi[1:],
        *problem.phi[1:],
        *problem.bounds,
        *problem.data_range,
    )
    arguments = (
        problem.y,
        *optional(problem.weights, problem.y),
        *optional(problem.kappa, problem.y),
        *problem.y.shape,
        problem.phi.kind,
        *map(float, reals),
        *inverse_distance[1:],
    )
    return _all_exact(problem.y.dtype, arguments)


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


def _all_exact(dtype: np.dtype, arguments: tuple[Any, ...]) -> tuple[Any, ...]:
    with np.errstate(over="ignore"):  # a bound beyond float32 is as good as none
        return tuple([_exact(dtype.type, value) for value in arguments])


def _exact(real: Any, value: Any) -> Any:
    if isinstance(value, float):
        return real(value)
    return np.int64(value) if isinstance(value, int) else value


@functools.cache
def _kernel(variant: Variant, name: str, device: int) -> Any:
    compiling.active.add(variant)
    try:
        return cupy.RawModule(code=variant.code, options=variant.options).get_function(name)
    finally:
        compiling.active.discard(variant)
