"""Fourier transforms of small blocks, with one block in each lane of a short pack.

Element n of the blocks has its real part at 2 n lanes, and its imaginary part next. The transform
takes its input in bit-reversed order along each axis, and is not scaled.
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
from napari_gcd.model.wiener import LONGEST_SIDE, Triple

Complex = tuple[Vector, Vector]
_LARGE_PLANE = 64  # elements; a smaller one is not worth stages of its own
_ROOT_HALF = 0.5**0.5
_FIELDS = 5


@functools.cache
def stages(size: int, sides: Triple, half: bool) -> np.ndarray:
    """What transforms the blocks in `size` elements. A stage is (first element, how many, the
    step along a line, the length of the transforms that are done, how many of them it joins).

    With `half`, the planes of negative frequency hold zeros: the odd ones from the fourth.
    """

    def along(first: int, count: int, side: int, step: int) -> Iterator[tuple[int, ...]]:
        done = side  # the shortest transforms need no twiddles; each further stage joins four
        while done > 8:
            done //= 4
        if done > 1:
            yield first, count, step, 1, done
        while done < side:
            yield first, count, step, done, 4
            done *= 4

    depth, height, width = sides
    plane, found = height * width, list[tuple[int, ...]]()
    # A large plane is finished while it is in the nearest cache. Small ones go all at once.
    length = plane if plane >= _LARGE_PLANE else size
    for n in range(size // length):
        if not (half and n & 1 and n & (depth - 1) > 1):
            found += *along(n * length, length, width, 1), *along(n * length, length, height, width)
    return np.array([*found, *along(0, size, depth, plane)], np.int64).reshape(-1, _FIELDS)


def get(z: Buffer, n: Index) -> Complex:
    return load(z, 2 * n * SHORT_LANES, SHORT_LANES), load(
        z, (2 * n + 1) * SHORT_LANES, SHORT_LANES
    )


def put(z: Buffer, n: Index, value: Complex) -> None:
    store(z, 2 * n * SHORT_LANES, value[0])
    store(z, (2 * n + 1) * SHORT_LANES, value[1])


def _times(a: Complex, re: Real, im: Real) -> Complex:
    return a[0] * re - a[1] * im, a[0] * im + a[1] * re


def _butterfly(inputs: Sequence[Complex]) -> list[Complex]:
    """The transform of 1, 2, 4 or 8 numbers."""
    if (count := len(inputs)) == 1:
        return list(inputs)
    sums, differences = [], []
    halves = _butterfly(inputs[: count // 2]), _butterfly(inputs[count // 2 :])
    for n, (a, b) in enumerate(zip(*halves, strict=True)):
        if (eighths := 8 * n // count) == 2:
            b = b[1], -b[0]
        elif eighths:
            b = _times(b, (2 - eighths) * _ROOT_HALF, -_ROOT_HALF)
        sums.append((a[0] + b[0], a[1] + b[1]))
        differences.append((a[0] - b[0], a[1] - b[1]))
    return sums + differences


def line_start(count: Index, step: Index, length: Index) -> Index:
    """Where line number `count` starts, among those of `length` elements `step` apart."""
    within = count & (step - 1)
    return (count - within) * length + within


def transform(spectra: Buffer, table: Buffer, twiddles: Buffer) -> None:
    """Run the `stages` in `table`, in place."""
    for row in loop(0, table.size, _FIELDS):
        first, size, step, done, joined = (table[row + n] for n in range(_FIELDS))
        z = spectra.after(2 * first * SHORT_LANES)
        for radix in (2, 4, 8):
            with when((done == 1) & (joined == radix)):
                for count in loop(size // radix):
                    at = line_start(count, step, radix)
                    inputs = [get(z, at + n * step) for n in range(radix)]
                    for n, value in enumerate(_butterfly(inputs)):
                        put(z, at + n * step, value)
        with when(done > 1):
            _join_fours(z, size, step, done, twiddles)


def _join_fours(z: Buffer, size: Index, step: Index, done: Index, twiddles: Buffer) -> None:
    turn = cast(LONGEST_SIDE // 4, "q") // done
    for count in loop(size // (4 * done)):
        first = line_start(count, step, 4 * done)
        for m in loop(done):
            places = [first + (m + n * done) * step for n in range(4)]
            inputs = [get(z, places[0])]
            for at, power in zip(places[1:], (2, 1, 3), strict=True):
                angle = 2 * power * m * turn
                inputs.append(_times(get(z, at), twiddles[angle], twiddles[angle + 1]))
            for at, value in zip(places, _butterfly(inputs), strict=True):
                put(z, at, value)
