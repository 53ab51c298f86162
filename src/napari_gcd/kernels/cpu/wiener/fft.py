"""Fast Fourier transforms of small patches, with one patch in each lane of a short SIMD vector.

Vector 2 n of a buffer holds the real parts of element n of the patches, and vector 2 n + 1 the
imaginary parts. The transform takes its input in bit-reversed order along each axis, and does not
scale its output.
"""

import functools
from collections.abc import Iterator, Sequence

import numpy as np

from napari_gcd.kernels.jit import (
    SHORT_LANES,
    Buffer,
    Index,
    Real,
    Vector,
    cast,
    load,
    loop,
    store,
    when,
)
from napari_gcd.model.wiener import MAX_PATCH_SIDE, Triple

Complex = tuple[Vector, Vector]
_MIN_SEPARATE_PLANE = 64
"""In elements. A smaller plane is not worth butterfly stages of its own."""
_ROOT_HALF = 0.5**0.5
_FIELDS_PER_STAGE = 5


@functools.cache
def plan_stages(size: int, sides: Triple, half_spectrum: bool) -> np.ndarray:
    """Return the table of butterfly stages that transforms the patches held in `size` elements.

    A row is (first element, number of elements, step along a line, length of the sub-transforms
    that are already done, radix). With `half_spectrum`, the planes of negative frequency must hold
    zeros, and are skipped. In bit-reversed order they are planes 3, 5, 7, ... of a patch.
    """

    def axis_stages(first: int, count: int, side: int, step: int) -> Iterator[tuple[int, ...]]:
        # The first stage needs no twiddle factors. Each later stage has radix 4.
        sub_length = side
        while sub_length > 8:
            sub_length //= 4
        if sub_length > 1:
            yield first, count, step, 1, sub_length
        while sub_length < side:
            yield first, count, step, sub_length, 4
            sub_length *= 4

    depth, height, width = sides
    plane, stages = height * width, list[tuple[int, ...]]()
    # A large plane is finished while it is in the L1 cache. Small planes are done together.
    length = plane if plane >= _MIN_SEPARATE_PLANE else size
    for n in range(size // length):
        if not (half_spectrum and n & 1 and n & (depth - 1) > 1):
            stages += (
                *axis_stages(n * length, length, width, 1),
                *axis_stages(n * length, length, height, width),
            )
    return np.array([*stages, *axis_stages(0, size, depth, plane)], np.int64).reshape(
        -1, _FIELDS_PER_STAGE
    )


def load_complex(z: Buffer, n: Index) -> Complex:
    return load(z, 2 * n * SHORT_LANES, SHORT_LANES), load(
        z, (2 * n + 1) * SHORT_LANES, SHORT_LANES
    )


def store_complex(z: Buffer, n: Index, value: Complex) -> None:
    store(z, 2 * n * SHORT_LANES, value[0])
    store(z, (2 * n + 1) * SHORT_LANES, value[1])


def _multiply(a: Complex, re: Real, im: Real) -> Complex:
    return a[0] * re - a[1] * im, a[0] * im + a[1] * re


def _butterfly(inputs: Sequence[Complex]) -> list[Complex]:
    """Return the Fourier transform of 1, 2, 4 or 8 numbers that are in bit-reversed order."""
    if (count := len(inputs)) == 1:
        return list(inputs)
    sums, differences = [], []
    halves = _butterfly(inputs[: count // 2]), _butterfly(inputs[count // 2 :])
    for n, (a, b) in enumerate(zip(*halves, strict=True)):
        if (eighths := 8 * n // count) == 2:
            b = b[1], -b[0]
        elif eighths:
            b = _multiply(b, (2 - eighths) * _ROOT_HALF, -_ROOT_HALF)
        sums.append((a[0] + b[0], a[1] + b[1]))
        differences.append((a[0] - b[0], a[1] - b[1]))
    return sums + differences


def line_start(line: Index, step: Index, length: Index) -> Index:
    """Return the first element of a `line`, where each line has `length` elements `step` apart."""
    within = line & (step - 1)
    return (line - within) * length + within


def transform(spectra: Buffer, table: Buffer, twiddles: Buffer) -> None:
    """Transform `spectra` in place, by a `table` from `plan_stages`."""
    for row in loop(0, table.size, _FIELDS_PER_STAGE):
        first, size, step, sub_length, stage_radix = (
            table[row + n] for n in range(_FIELDS_PER_STAGE)
        )
        z = spectra.view_from(2 * first * SHORT_LANES)
        for radix in (2, 4, 8):
            with when((sub_length == 1) & (stage_radix == radix)):
                for line in loop(size // radix):
                    at = line_start(line, step, radix)
                    inputs = [load_complex(z, at + n * step) for n in range(radix)]
                    for n, value in enumerate(_butterfly(inputs)):
                        store_complex(z, at + n * step, value)
        with when(sub_length > 1):
            _radix4_stage(z, size, step, sub_length, twiddles)


def _radix4_stage(z: Buffer, size: Index, step: Index, sub_length: Index, twiddles: Buffer) -> None:
    """Combine each four transforms of `sub_length` into one transform, in place."""
    twiddle_step = cast(MAX_PATCH_SIDE // 4, "q") // sub_length
    for line in loop(size // (4 * sub_length)):
        first = line_start(line, step, 4 * sub_length)
        for m in loop(sub_length):
            indices = [first + (m + n * sub_length) * step for n in range(4)]
            inputs = [load_complex(z, indices[0])]
            for at, power in zip(indices[1:], (2, 1, 3), strict=True):
                angle = 2 * power * m * twiddle_step
                inputs.append(_multiply(load_complex(z, at), twiddles[angle], twiddles[angle + 1]))
            for at, value in zip(indices, _butterfly(inputs), strict=True):
                store_complex(z, at, value)
