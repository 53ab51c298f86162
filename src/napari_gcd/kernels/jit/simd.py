"""Packs: what goes on between their lanes, and within their bits.

LLVM maps a pack to whatever registers the CPU has. An auto-vectoriser would give up on in-place,
stride-two loops with branches, which is what coordinate descent is made of.
"""

from collections.abc import Iterable, Sequence
from typing import Any

from napari_gcd.kernels.jit.values import Mask, Real, Value, Vector, assign, cast, type_of

LANES = 16
"""Two registers of AVX2. More would spill, and fewer wait for each other."""
SHORT_LANES = 8
"""For code that holds many values at once."""

_BITS = {"f": ("i", 23, 127), "d": ("q", 52, 1023)}
"""The integer as wide as each float, the length of its mantissa, and the bias of its exponent."""
_TRANSPOSITION = (
    (1, [0, 8, 1, 9, 4, 12, 5, 13], 2),
    (2, [0, 1, 8, 9, 4, 5, 12, 13], 2),
    (4, [0, 1, 2, 3, 8, 9, 10, 11], 4),
)


def full_like(like: Any, value: Real) -> Vector:
    """`value` in every lane, with the type of the array or pack `like`."""
    return cast(value, like.code, getattr(like, "lanes", 0) or LANES)


def integers(numbers: Iterable[int]) -> Vector:
    texts = [f"i32 {number}" for number in numbers]
    return Value(f"<{', '.join(texts)}>", "i", len(texts))


def is_float32(a: Vector) -> bool:
    return bool(a.code == "f")


def widen(a: Vector) -> Vector:
    """`a` in float64."""
    return cast(a, "d")


def shuffle(a: Vector, b: Vector, lanes: Iterable[int]) -> Vector:
    """Some lanes of two packs laid end to end."""
    picks = integers(lanes)
    return Value(assign(f"shufflevector {a}, {b}, {picks}"), a.code, picks.lanes)


def lane(a: Vector, number: int) -> Any:
    return Value(assign(f"extractelement {a}, i32 {number}"), a.code)


def total(a: Vector) -> Real:
    """The sum of the lanes, in a fixed order."""
    while half := a.lanes // 2:
        a = shuffle(a, a, range(half)) + shuffle(a, a, range(half, 2 * half))
    return lane(a, 0)


def any_lane(mask: Mask) -> Mask:
    bits = assign(f"bitcast {mask} to i{mask.lanes}")
    return Value(assign(f"icmp ne i{mask.lanes} {bits}, 0"), "?")


def deinterleave(a: Vector, b: Vector) -> tuple[Vector, Vector]:
    """The even and the odd lanes of two packs laid end to end."""
    return shuffle(a, b, range(0, 2 * a.lanes, 2)), shuffle(a, b, range(1, 2 * a.lanes, 2))


def interleave(even: Vector, odd: Vector) -> tuple[Vector, Vector]:
    """The inverse of `deinterleave`."""
    woven = [n // 2 + n % 2 * even.lanes for n in range(2 * even.lanes)]
    return shuffle(even, odd, woven[: even.lanes]), shuffle(even, odd, woven[even.lanes :])


def transpose(rows: Sequence[Vector]) -> list[Vector]:
    """The columns of eight short packs, by the three shuffles that CPUs have for it."""
    packs = list(rows)
    for apart, lanes, shift in _TRANSPOSITION:
        for n in (n for n in range(SHORT_LANES) if not n & apart):
            pair = packs[n], packs[n + apart]
            packs[n] = shuffle(*pair, lanes)
            packs[n + apart] = shuffle(*pair, [number + shift for number in lanes])
    return [packs[n] for n in (0, 2, 1, 3, 4, 6, 5, 7)]


def _viewed(a: Vector, code: str) -> Vector:
    return Value(assign(f"bitcast {a} to {type_of(code, a.lanes)}"), code, a.lanes)


def frexp(a: Vector) -> tuple[Vector, Vector]:
    """(m, e) such that a = m * 2**e, with m between 1 / sqrt(2) and sqrt(2). For normal a > 0."""
    integer, mantissa, bias = _BITS[a.code]
    bits = _viewed(a, integer)
    e = (bits - int((bias - 2 + 2**0.5) * 2**mantissa)) >> mantissa
    return _viewed(bits - (e << mantissa), a.code), cast(cast(e, "i"), a.code)


def fields(a: Vector) -> tuple[Vector, Vector, int]:
    """(m, e, bias) such that a = m * 2**(e - bias), with m from 1 to 2. For a >= 0."""
    integer, mantissa, bias = _BITS[a.code]
    bits = _viewed(a, integer)
    m = _viewed(bits & (1 << mantissa) - 1 | bias << mantissa, a.code)
    return m, cast(bits >> mantissa, a.code), bias


def ldexp(a: Vector, carrier: Vector) -> Vector:
    """a * 2**e, where e is the integer in the lowest bits of the float `carrier`."""
    integer, mantissa, _ = _BITS[a.code]
    return _viewed(_viewed(a, integer) + (_viewed(carrier, integer) << mantissa), a.code)
