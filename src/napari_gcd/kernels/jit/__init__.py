"""A small compiler for kernels, on llvmlite.

A kernel is a Python function that is run once, on symbols in place of numbers, and so writes out
its own arithmetic. With no types to infer and nothing to inline, that takes milliseconds. Each
kernel can therefore be compiled for just the options in use, when a user first asks for them.
"""

from napari_gcd.kernels.jit.arrays import (
    Buffer,
    aligned,
    load,
    masked_load,
    masked_store,
    prefetch,
    store,
)
from napari_gcd.kernels.jit.compiler import Constexpr, kernel
from napari_gcd.kernels.jit.flow import Variable, loop, when
from napari_gcd.kernels.jit.simd import (
    LANES,
    SHORT_LANES,
    any_lane,
    deinterleave,
    fields,
    frexp,
    full_like,
    integers,
    interleave,
    is_float32,
    lane,
    ldexp,
    shuffle,
    total,
    transpose,
    widen,
)
from napari_gcd.kernels.jit.values import (
    Index,
    Mask,
    Real,
    Vector,
    cast,
    maximum,
    minimum,
    not_nan,
    reciprocal,
    sqrt,
    where,
)
