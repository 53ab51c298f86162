"""A small tracing just-in-time (JIT) compiler for CPU kernels, built on llvmlite.

A kernel is a Python function that is traced: it is run once with symbolic values in place of
numbers, and each operation on them records an LLVM instruction. With no types to infer and nothing
to inline, tracing takes milliseconds. Each kernel can therefore be compiled for just the options in
use, when a user first asks for them.
"""

from napari_gcd.kernels.jit.arrays import (
    Buffer,
    aligned_zeros,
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
    frexp,
    full_like,
    int_vector,
    interleave,
    is_float32,
    lane,
    ldexp,
    shuffle,
    split_float,
    sum_lanes,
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
