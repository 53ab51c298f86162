"""Arrays as a kernel sees them: flat, with no bounds checks. An index `at` counts elements."""

import math
from typing import Any

import numpy as np

from napari_gcd.kernels.jit.flow import Variable, when
from napari_gcd.kernels.jit.simd import LANES, int_vector
from napari_gcd.kernels.jit.values import (
    TYPES,
    Index,
    Mask,
    Value,
    Vector,
    assign,
    call,
    cast,
    emit,
    maximum,
    type_of,
)

_CACHE_LINE_BYTES = 64


class Buffer:
    """A flat array within a kernel: a pointer, a type code and a number of elements.

    Indexing reads or writes a scalar. `load` and `store` read and write SIMD vectors.
    """

    def __init__(self, pointer: str, code: str, size: Index) -> None:
        self._pointer, self.code, self.size = pointer, code, size

    def address(self, at: Index) -> str:
        """Return the address of element `at`, as an IR operand."""
        element = f"getelementptr {TYPES[self.code]}, ptr {self._pointer}, {cast(at, 'q')}"
        return f"ptr {assign(element)}"

    def view_from(self, count: Index) -> Any:
        """Return a view of the array without its first `count` elements."""
        return Buffer(self.address(count).split()[1], self.code, self.size - count)

    def __getitem__(self, at: Index) -> Any:
        return load(self, at, 0)

    def __setitem__(self, at: Index, value: Any) -> None:
        store(self, at, value)


def load(array: Buffer, at: Index, lanes: int = LANES) -> Vector:
    """Return ``array[at : at + lanes]`` as a vector, or ``array[at]`` if `lanes` is 0."""
    name = assign(f"load {type_of(array.code, lanes)}, {array.address(at)}, align 4")
    return Value(name, array.code, lanes)


def store(array: Buffer, at: Index, values: Vector) -> None:
    """Write a vector or a scalar to `array` from index `at`, converted to the array's type."""
    emit(f"store {cast(values, array.code)}, {array.address(at)}, align 4")


def _lanes_before(at: Index, end: Index) -> Mask:
    """Return the mask of the lanes whose index is below `end`, for a vector that starts at `at`."""
    return int_vector(range(LANES)) < maximum(end - at, 0)


def masked_load(array: Buffer, at: Index, end: Index) -> Vector:
    """Load a vector from index `at`, with NaN in the lanes at or past index `end`."""
    nans = cast(math.nan, array.code, LANES)
    values, fits = Variable(nans), at + LANES <= end
    with when(fits):
        values.value = load(array, at)
    with when(~fits):
        operands = array.address(at), "i32 4", _lanes_before(at, end), nans
        values.value = nans.assign_like(call(f"masked.load.{nans.suffix}.p0", nans.type, *operands))
    return values.value


def masked_store(array: Buffer, at: Index, end: Index, values: Vector) -> None:
    """Store a vector from index `at`, and touch no element at or past index `end`."""
    values, fits = cast(values, array.code, LANES), at + LANES <= end
    with when(fits):
        store(array, at, values)
    with when(~fits):
        operands = values, array.address(at), "i32 4", _lanes_before(at, end)
        emit(call(f"masked.store.{values.suffix}.p0", "void", *operands))


def prefetch(array: Buffer, at: Index) -> None:
    """Hint to the CPU that the vector at `at` will be loaded. `at` may lie outside the array."""
    for offset in range(0, LANES, _CACHE_LINE_BYTES // np.dtype(array.code).itemsize):
        emit(call("prefetch.p0", "void", array.address(at + offset), "i32 0", "i32 2", "i32 1"))


def aligned_zeros(size: int, dtype: np.dtype) -> np.ndarray:
    """Return a flat NumPy array of zeros that starts on a cache line."""
    padded = np.zeros(size + _CACHE_LINE_BYTES, dtype)
    skip = -padded.ctypes.data % _CACHE_LINE_BYTES // padded.itemsize
    return padded[skip : skip + size]
