"""Arrays as a kernel sees them: flat and unchecked, with an index that counts elements."""

import math
from typing import Any

import numpy as np

from napari_gcd.kernels.jit.flow import Variable, when
from napari_gcd.kernels.jit.simd import LANES, integers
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

_CACHE_LINE = 64


class Buffer:
    def __init__(self, pointer: str, code: str, size: Index) -> None:
        self._pointer, self.code, self.size = pointer, code, size

    def address(self, at: Index) -> str:
        element = f"getelementptr {TYPES[self.code]}, ptr {self._pointer}, {cast(at, 'q')}"
        return f"ptr {assign(element)}"

    def after(self, count: Index) -> Any:
        """The array without its first `count` elements."""
        return Buffer(self.address(count).split()[1], self.code, self.size - count)

    def __getitem__(self, at: Index) -> Any:
        return load(self, at, 0)

    def __setitem__(self, at: Index, value: Any) -> None:
        store(self, at, value)


def load(array: Buffer, at: Index, lanes: int = LANES) -> Vector:
    """array[at : at + lanes]."""
    name = assign(f"load {type_of(array.code, lanes)}, {array.address(at)}, align 4")
    return Value(name, array.code, lanes)


def store(array: Buffer, at: Index, values: Vector) -> None:
    emit(f"store {cast(values, array.code)}, {array.address(at)}, align 4")


def _before(at: Index, end: Index) -> Mask:
    return integers(range(LANES)) < maximum(end - at, 0)


def masked_load(array: Buffer, at: Index, end: Index) -> Vector:
    """`load`, with NaN in place of whatever lies at or past index `end`."""
    blank = cast(math.nan, array.code, LANES)
    values, whole = Variable(blank), at + LANES <= end
    with when(whole):
        values.value = load(array, at)
    with when(~whole):
        operands = array.address(at), "i32 4", _before(at, end), blank
        values.value = blank.made(call(f"masked.load.{blank.suffix}.p0", blank.type, *operands))
    return values.value


def masked_store(array: Buffer, at: Index, end: Index, values: Vector) -> None:
    """`store`, touching nothing at or past index `end`."""
    values, whole = cast(values, array.code, LANES), at + LANES <= end
    with when(whole):
        store(array, at, values)
    with when(~whole):
        operands = values, array.address(at), "i32 4", _before(at, end)
        emit(call(f"masked.store.{values.suffix}.p0", "void", *operands))


def prefetch(array: Buffer, at: Index) -> None:
    """Hint that a pack will be loaded. Harmless outside the array."""
    for offset in range(0, LANES, _CACHE_LINE // np.dtype(array.code).itemsize):
        emit(call("prefetch.p0", "void", array.address(at + offset), "i32 0", "i32 2", "i32 1"))


def aligned(size: int, dtype: np.dtype) -> np.ndarray:
    """A flat NumPy array of zeros that starts on a cache line."""
    raw = np.zeros(size + _CACHE_LINE, dtype)
    skip = -raw.ctypes.data % _CACHE_LINE // raw.itemsize
    return raw[skip : skip + size]
