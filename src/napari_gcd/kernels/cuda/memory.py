"""Selecting and probing a GPU, and managing arrays in its memory."""

import contextlib
from collections.abc import Iterator

import cupy
import numpy as np

from napari_gcd.kernels.cuda.simple_kernels import extrapolate
from napari_gcd.model.checks import Array, is_cupy
from napari_gcd.model.interruption import slabs


@contextlib.contextmanager
def using(index: int) -> Iterator[None]:
    with cupy.cuda.Device(index):
        yield
        # Launches are asynchronous. Waiting here makes timings true, and raises errors close to
        # their cause.
        cupy.cuda.get_current_stream().synchronize()


def probe(index: int) -> str:
    """Compile and run a kernel on a GPU, check its answer, and return the GPU's name."""
    with using(index):
        x, previous = (put(np.full((1, 1, 1), value), np.dtype(np.float32)) for value in (3, 1))
        extrapolate(x, previous, 2)
        if previous.get().item() != 7:
            raise RuntimeError("a test kernel gave a wrong answer")
        name = cupy.cuda.runtime.getDeviceProperties(index)["name"]
    return name.decode() if isinstance(name, bytes) else str(name)


def current() -> int:
    """Return the index of CuPy's current GPU."""
    return int(cupy.cuda.runtime.getDevice())


def count() -> int:
    """Return the number of GPUs."""
    return int(cupy.cuda.runtime.getDeviceCount())


def put(array: Array, dtype: np.dtype) -> Array:
    if is_cupy(array):
        if array.device.id == cupy.cuda.runtime.getDevice():
            return cupy.ascontiguousarray(array, dtype=dtype)
        array = array.get()
    copy = cupy.empty(array.shape, dtype=dtype)
    for slab in slabs(array.shape):
        copy[slab].set(np.ascontiguousarray(array[slab], dtype=dtype))
    return copy


def free_bytes() -> int:
    pool = cupy.get_default_memory_pool()
    free = cupy.cuda.runtime.memGetInfo()[0] + pool.free_bytes()
    return int(min(free, pool.get_limit() - pool.used_bytes()) if pool.get_limit() else free)


def release() -> None:
    cupy.get_default_memory_pool().free_all_blocks()
