"""Elementary functions of packs. LLVM would call the C library once per lane for these."""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from napari_gcd.kernels.jit import (
    Real,
    Vector,
    fields,
    frexp,
    is_float32,
    ldexp,
    maximum,
    minimum,
    not_nan,
    where,
)

_ROOT2 = math.sqrt(2)
Function = Callable[[Vector], Vector]


@functools.cache
def _fitted(function: Function, lo: float, hi: float, degree: int) -> list[float]:
    found = Chebyshev.interpolate(function, degree, [lo, hi]).convert(kind=Polynomial).coef
    return [float(coefficient.real) for coefficient in found]


def _polynomial(function: Function, lo: float, hi: float, single: int, double: int) -> Function:
    """`function` on [lo, hi], as a polynomial whose degree suits the pack's precision."""
    return lambda t: _estrin(t, _fitted(function, lo, hi, single if is_float32(t) else double))


def _estrin(t: Vector, coefficients: Sequence[Vector]) -> Vector:
    """Estrin's scheme, in which few steps wait for each other. The constant term comes first."""
    if len(coefficients) == 1:
        return coefficients[0]
    pairs = [coefficients[n : n + 2] for n in range(0, len(coefficients), 2)]
    return _estrin(t * t, [pair[0] + pair[1] * t if pair[1:] else pair[0] for pair in pairs])


def _log_remainder_series(t: np.ndarray) -> np.ndarray:
    return Polynomial([(-1) ** n / (n + 2) for n in range(60)])(t)


_log_remainder = _polynomial(_log_remainder_series, 1 / _ROOT2 - 1, _ROOT2 - 1, 7, 19)
"""(t - log(1 + t)) / t**2 near 0."""


def _log2_slope(t: np.ndarray) -> np.ndarray:
    """log2(1 + t) / t near 0."""
    return (1 - t * _log_remainder_series(t)) / math.log(2)


def clip(t: Vector, lo: Vector, hi: Vector) -> Vector:
    """`t` within [lo, hi]. NaN stays NaN."""
    return minimum(maximum(t, lo), hi)


def or_zero(t: Vector) -> Vector:
    """`t` with 0 for NaN, which is how a missing pixel or a pair across the border drops out."""
    return where(not_nan(t), t, 0)


_log2_ratio = _polynomial(_log2_slope, 1 / _ROOT2 - 1, _ROOT2 - 1, 7, 19)
_exp2 = _polynomial(np.exp2, -0.5, 0.5, 5, 11)
_quick_exp2 = _polynomial(np.exp2, -0.5, 0.5, 4, 11)
_QUICK_LOG2 = _fitted(np.log2, 1, 2, 5)


def _two_to(t: Vector, near_zero: Function) -> Vector:
    # Adding a number this large rounds, and leaves the whole part in the lowest bits.
    large = 1.5 * 2.0**23 if is_float32(t) else 1.5 * 2.0**52
    carrier = t + large
    return ldexp(near_zero(t + (large - carrier)), carrier)


def power_of(a: Vector, power: Real) -> Vector:
    """a**power, for -1 <= power <= 1. A base of 0 is taken as the tiniest normal number."""
    m, e = frexp(a + (2.0**-120 if is_float32(a) else 2.0**-1000))
    return _two_to(power * (e + (m - 1) * _log2_ratio(m - 1)), _exp2)


def quick_power_of(a: Vector, power: Real) -> Vector:
    """The same for 0 <= power < 1, in fewer steps, and in float32 to within 3e-5."""
    if not is_float32(a):
        return power_of(a, power)
    m, e, bias = fields(a)
    scaled = [power * coefficient for coefficient in _QUICK_LOG2]
    return _two_to(power * (e - bias) + _estrin(m, scaled), _quick_exp2)


def u_minus_log1p(u: Vector) -> Vector:
    """u - log(1 + u) for u >= 0, without the cancellation near 0."""
    m, e = frexp(1 + u)
    t = where(e > 0, m - 1, u)
    return t * t * _log_remainder(t) + (u - t - e * math.log(2))
