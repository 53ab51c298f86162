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

_MAX_THREADS = 256  # per thread block, as KERNEL in common.cu promises the compiler
_WARP_SIZE = 32
_GRID_LIMITS = (2**31 - 1, 65535, 65535)  # CUDA's limits on thread blocks along x, y and z
_MAX_SUM_THREAD_BLOCKS = 1024  # keeps the array of partial sums, one per thread, small
_MAX_SHARED_BYTES = 48 * 1024  # the shared memory that every GPU grants a thread block

Shape = tuple[int, ...]
T = TypeVar("T")


class Variant(NamedTuple):
    """The choices that are fixed when a .cu file is compiled.

    Only the files that loop over neighbours use `psi`, `volume` and `diagonals`.
    """

    file: str
    dtype: np.dtype
    psi: int = potentials.QUADRATIC
    """The kind of potential."""
    volume: bool = True
    """Whether there may be neighbours along y."""
    diagonals: bool = False

    @classmethod
    def for_problem(cls, file: str, problem: Problem) -> "Variant":
        volume = bool(problem.stencil.offsets[:, 1].any())
        return cls(file, problem.y.dtype, problem.psi.kind, volume, problem.stencil.diagonals)

    @property
    def code(self) -> str:
        """The whole source, with no #include, because CuPy's cache does not see included files."""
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
    """A kernel bound to its grid and its leading arguments, which are converted only once."""

    def __init__(
        self,
        variant: Variant,
        name: str,
        grid: Shape,
        thread_block: Shape,
        *arguments: Any,
        shared_bytes: int = 0,
    ) -> None:
        self._kernel = _compile_kernel(variant, name, cupy.cuda.runtime.getDevice())
        self._sizes, self._shared_bytes = (grid, thread_block), shared_bytes
        self._real = variant.dtype.type
        self._arguments = _convert_arguments(variant.dtype, arguments)

    def __call__(self, *extra_arguments: Any) -> None:
        """Run the kernel, with `extra_arguments` after the bound arguments."""
        checkpoint()
        arguments = self._arguments + tuple(
            [_convert_argument(self._real, value) for value in extra_arguments]
        )
        self._kernel(*self._sizes, arguments, shared_mem=self._shared_bytes)


def prepare_element_launch(variant: Variant, name: str, shape: Shape, *arguments: Any) -> Launch:
    """Return a launch with a thread for each element of `shape`, within the grid's limits."""
    return Launch(variant, name, *_launch_sizes(shape, math.inf), *arguments)


def launch(variant: Variant, name: str, shape: Shape, *arguments: Any) -> None:
    """Run a kernel with a thread for each element of `shape`, unless there are none."""
    if math.prod(shape):
        prepare_element_launch(variant, name, shape, *arguments)()


def launch_thread_blocks(variant: Variant, name: str, count: int, *arguments: Any) -> None:
    """Run a kernel on a 1D grid of `count` full thread blocks."""
    if count:
        Launch(variant, name, (count, 1, 1), (_MAX_THREADS, 1, 1), *arguments)()


def prepare_row_launch(
    variant: Variant, name: str, shape: Shape, shared_rows: int, colours: int, *arguments: Any
) -> Launch:
    """Return a launch with a thread block for each row of `colours` colours (one or two).

    After `arguments`, the kernel gets a flag that says whether it has been given shared memory for
    `shared_rows` rows.
    """
    depth, height, width = shape
    grid = min(-(-depth // 2) * -(-height // 2), _GRID_LIMITS[0]), colours, 1
    thread_block = min(_MAX_THREADS, max(_WARP_SIZE, _next_power_of_two(-(-width // 2)))), 1, 1
    use_shared = (size := shared_rows * width * variant.dtype.itemsize) <= _MAX_SHARED_BYTES
    return Launch(
        variant, name, grid, thread_block, *arguments, use_shared, shared_bytes=size * use_shared
    )


def row_colours(shape: Shape) -> list[int]:
    """Return the colours that an image's rows have, in the order of a sweep.

    The colour of the row (z, y) is 2 pz + py, where pz and py are the parities of z and y.
    """
    return [2 * pz + py for pz in range(min(2, shape[0])) for py in range(min(2, shape[1]))]


def launch_and_sum(variant: Variant, name: str, shape: Shape, *arguments: Any) -> float:
    """Run a kernel whose last argument receives a double from each thread, and return their sum.

    There are no atomics, so the sum is the same every time.
    """
    grid, thread_block = _launch_sizes(shape, _MAX_SUM_THREAD_BLOCKS)
    sums = cupy.empty(math.prod(grid) * math.prod(thread_block), dtype=np.float64)
    Launch(variant, name, grid, thread_block, *arguments)(sums)
    return float(sums.sum())


def cache_per_problem(function: Callable[[Problem], T]) -> Callable[[Problem], T]:
    """Cache the result of `function` for each problem, for as long as that problem exists."""
    results: weakref.WeakKeyDictionary[Problem, T] = weakref.WeakKeyDictionary()

    @functools.wraps(function)
    def cached(problem: Problem) -> T:
        if problem not in results:
            results[problem] = function(problem)
        return results[problem]

    return cached


@cache_per_problem
def problem_arguments(problem: Problem) -> tuple[Any, ...]:
    """Return the arguments for PROBLEM_PARAMETERS in common.cu."""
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
        *optional_arguments(problem.weights, problem.y),
        *optional_arguments(problem.kappa, problem.y),
        *problem.y.shape,
        problem.phi.kind,
        *map(float, reals),
        *inverse_distance[1:],
    )
    return _convert_arguments(problem.y.dtype, arguments)


def optional_arguments(array: Array | None, placeholder: Array) -> tuple[Array, bool]:
    """Return the kernel arguments for an optional array: a valid array, and whether to use it."""
    return (placeholder, False) if array is None else (array, True)


def _launch_sizes(shape: Shape, max_thread_blocks: float) -> tuple[Shape, Shape]:
    """Return the sizes of the grid and the thread block as (x, y, z), for a (z, y, x) `shape`."""
    depth, height, width = shape
    threads_x = min(
        _MAX_THREADS, _next_power_of_two(width), _WARP_SIZE if depth * height >= 8 else _MAX_THREADS
    )
    threads_y = min(_MAX_THREADS // threads_x, _next_power_of_two(height))
    thread_block = (
        threads_x,
        threads_y,
        min(_MAX_THREADS // (threads_x * threads_y), _next_power_of_two(depth), 64),
    )
    grid: list[int] = []
    for size, side, limit in zip(shape[::-1], thread_block, _GRID_LIMITS, strict=True):
        grid.append(int(min(-(-size // side), limit, max_thread_blocks / math.prod(grid))))
    return tuple(grid), thread_block


def _next_power_of_two(size: int) -> int:
    return 1 << (size - 1).bit_length()


def _convert_arguments(dtype: np.dtype, arguments: tuple[Any, ...]) -> tuple[Any, ...]:
    with np.errstate(over="ignore"):  # a bound beyond float32 becomes infinite, which is fine
        return tuple([_convert_argument(dtype.type, value) for value in arguments])


def _convert_argument(real: Any, value: Any) -> Any:
    """Convert a float to the type `real` and an int to int64. Return other values unchanged."""
    if isinstance(value, float):
        return real(value)
    return np.int64(value) if isinstance(value, int) else value


@functools.cache
def _compile_kernel(variant: Variant, name: str, device: int) -> Any:
    """Return the compiled kernel `name`. `device` only serves to cache it once for each GPU."""
    compiling.active.add(variant)
    try:
        return cupy.RawModule(code=variant.code, options=variant.options).get_function(name)
    finally:
        compiling.active.discard(variant)
