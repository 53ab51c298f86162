"""A small compiler for kernels, on llvmlite.

A kernel is a Python function that is run once, on symbols in place of numbers, and so writes out
its own arithmetic. With no types to infer and nothing to inline, that takes milliseconds. Each
kernel can therefore be compiled for just the options in use, when a user first asks for them.
"""

from napari_gcd.kernels.jit.arrays import (
    Buffer,
    aligned,
    load,
    prefetch,
    read,
    store,
    write,
)
from napari_gcd.kernels.jit.compiler import Fixed, kernel
from napari_gcd.kernels.jit.flow import Variable, loop, when
from napari_gcd.kernels.jit.simd import (
    LANES,
    SHORT_LANES,
    any_lane,
    fields,
    filled,
    frexp,
    integers,
    is_single,
    lane,
    ldexp,
    shuffle,
    total,
    transpose,
    unzip,
    weave,
    widen,
)
from napari_gcd.kernels.jit.values import (
    Index,
    Mask,
    Pack,
    Real,
    cast,
    maximum,
    minimum,
    present,
    reciprocal,
    sqrt,
    where,
)
