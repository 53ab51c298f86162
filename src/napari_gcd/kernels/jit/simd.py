"""Operations across the lanes of SIMD vectors, and on the bits of floats.

Kernels use SIMD (single instruction, multiple data) vectors explicitly, and LLVM maps them to
whatever registers the CPU has. An auto-vectoriser would give up on in-place, stride-two loops with
branches, which is what coordinate descent is made of.
"""

from collections.abc import Iterable, Sequence
from typing import Any

from napari_gcd.kernels.jit.values import Mask, Real, Value, Vector, assign, cast, type_of

LANES = 16
"""The lanes of a vector: two AVX2 registers of float32.

More lanes would spill registers to memory, and with fewer, instructions would wait for each other.
"""
SHORT_LANES = 8
"""The lanes of a short vector, for code that holds many vectors in registers at once."""

_FLOAT_FORMATS = {"f": ("i", 23, 127), "d": ("q", 52, 1023)}
"""For each float type: the integer type of equal width, the mantissa's bits, the exponent bias."""
_TRANSPOSE_SHUFFLES = (
    (1, [0, 8, 1, 9, 4, 12, 5, 13], 2),
    (2, [0, 1, 8, 9, 4, 5, 12, 13], 2),
    (4, [0, 1, 2, 3, 8, 9, 10, 11], 4),
)
"""For each step of `transpose`: the distance between the two vectors of a pair, the lanes that make
the first result, and what to add to those lanes to make the second."""


def full_like(like: Any, value: Real) -> Vector:
    """Return a vector with `value` in every lane, and the type of the array or vector `like`."""
    return cast(value, like.code, getattr(like, "lanes", 0) or LANES)


def int_vector(numbers: Iterable[int]) -> Vector:
    """Return a constant int32 vector with one lane for each of `numbers`."""
    literals = [f"i32 {number}" for number in numbers]
    return Value(f"<{', '.join(literals)}>", "i", len(literals))


def is_float32(a: Vector) -> bool:
    return bool(a.code == "f")


def widen(a: Vector) -> Vector:
    """Convert `a` to float64."""
    return cast(a, "d")


def shuffle(a: Vector, b: Vector, lanes: Iterable[int]) -> Vector:
    """Return the lanes numbered `lanes` of the concatenation of `a` and `b`."""
    indices = int_vector(lanes)
    return Value(assign(f"shufflevector {a}, {b}, {indices}"), a.code, indices.lanes)


def lane(a: Vector, number: int) -> Any:
    """Return one lane of `a` as a scalar."""
    return Value(assign(f"extractelement {a}, i32 {number}"), a.code)


def sum_lanes(a: Vector) -> Real:
    """Return the sum of the lanes of `a`, added in a fixed order."""
    while half := a.lanes // 2:
        a = shuffle(a, a, range(half)) + shuffle(a, a, range(half, 2 * half))
    return lane(a, 0)


def any_lane(mask: Mask) -> Mask:
    """Say whether any lane of `mask` is true, as a scalar for `when`."""
    bits = assign(f"bitcast {mask} to i{mask.lanes}")
    return Value(assign(f"icmp ne i{mask.lanes} {bits}, 0"), "?")


def deinterleave(a: Vector, b: Vector) -> tuple[Vector, Vector]:
    """Return the even and the odd lanes of the concatenation of `a` and `b`."""
    return shuffle(a, b, range(0, 2 * a.lanes, 2)), shuffle(a, b, range(1, 2 * a.lanes, 2))


def interleave(even: Vector, odd: Vector) -> tuple[Vector, Vector]:
    """Return two vectors that take lanes from `even` and `odd` in turn, undoing `deinterleave`."""
    order = [n // 2 + n % 2 * even.lanes for n in range(2 * even.lanes)]
    return shuffle(even, odd, order[: even.lanes]), shuffle(even, odd, order[even.lanes :])


def transpose(rows: Sequence[Vector]) -> list[Vector]:
    """Transpose an 8 x 8 matrix of short vectors, by three shuffles that are native to CPUs."""
    vectors = list(rows)
    for distance, lanes, shift in _TRANSPOSE_SHUFFLES:
        for n in (n for n in range(SHORT_LANES) if not n & distance):
            pair = vectors[n], vectors[n + distance]
            vectors[n] = shuffle(*pair, lanes)
            vectors[n + distance] = shuffle(*pair, [number + shift for number in lanes])
    return [vectors[n] for n in (0, 2, 1, 3, 4, 6, 5, 7)]


def _bitcast(a: Vector, code: str) -> Vector:
    """Reinterpret the bits of `a` as the type `code`, as `ndarray.view` does."""
    return Value(assign(f"bitcast {a} to {type_of(code, a.lanes)}"), code, a.lanes)


def frexp(a: Vector) -> tuple[Vector, Vector]:
    """Return (m, e) such that a = m * 2**e, with m between 1 / sqrt(2) and sqrt(2).

    `a` must be positive and not subnormal.
    """
    integer_code, mantissa_bits, bias = _FLOAT_FORMATS[a.code]
    bits = _bitcast(a, integer_code)
    e = (bits - int((bias - 2 + 2**0.5) * 2**mantissa_bits)) >> mantissa_bits
    return _bitcast(bits - (e << mantissa_bits), a.code), cast(cast(e, "i"), a.code)


def split_float(a: Vector) -> tuple[Vector, Vector, int]:
    """Return (m, e, bias) such that a = m * 2**(e - bias), with m from 1 to 2, for a >= 0.

    These are the mantissa and exponent fields as they are stored, so this is cheaper than `frexp`.
    """
    integer_code, mantissa_bits, bias = _FLOAT_FORMATS[a.code]
    bits = _bitcast(a, integer_code)
    m = _bitcast(bits & (1 << mantissa_bits) - 1 | bias << mantissa_bits, a.code)
    return m, cast(bits >> mantissa_bits, a.code), bias


def ldexp(a: Vector, carrier: Vector) -> Vector:
    """Return a * 2**e, where e is the integer in the lowest bits of the float `carrier`."""
    integer_code, mantissa_bits, _ = _FLOAT_FORMATS[a.code]
    return _bitcast(
        _bitcast(a, integer_code) + (_bitcast(carrier, integer_code) << mantissa_bits), a.code
    )
