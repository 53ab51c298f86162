"""Elementary functions of SIMD vectors. LLVM's versions would call the C library once per lane."""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from napari_gcd.kernels.jit import (
    Real,
    Vector,
    frexp,
    is_float32,
    ldexp,
    maximum,
    minimum,
    not_nan,
    split_float,
    where,
)

_SQRT2 = math.sqrt(2)
Function = Callable[[Vector], Vector]


@functools.cache
def _fit_polynomial(function: Function, lo: float, hi: float, degree: int) -> list[float]:
    """Return the coefficients of a Chebyshev interpolant on [lo, hi], constant term first."""
    coefficients = Chebyshev.interpolate(function, degree, [lo, hi]).convert(kind=Polynomial).coef
    return [float(coefficient.real) for coefficient in coefficients]


def _approximate(
    function: Function, lo: float, hi: float, float32_degree: int, float64_degree: int
) -> Function:
    """Return a polynomial approximation of `function` on [lo, hi], for use within kernels.

    The degree depends on the precision of the vector that the polynomial is called with.
    """
    return lambda t: _estrin(
        t, _fit_polynomial(function, lo, hi, float32_degree if is_float32(t) else float64_degree)
    )


def _estrin(t: Vector, coefficients: Sequence[Vector]) -> Vector:
    """Evaluate a polynomial at `t` by Estrin's scheme, in which few steps wait for each other.

    `coefficients` starts with the constant term.
    """
    if len(coefficients) == 1:
        return coefficients[0]
    pairs = [coefficients[n : n + 2] for n in range(0, len(coefficients), 2)]
    return _estrin(t * t, [pair[0] + pair[1] * t if pair[1:] else pair[0] for pair in pairs])


def _log_remainder_series(t: np.ndarray) -> np.ndarray:
    """Return (t - log(1 + t)) / t**2 near 0, from its Taylor series."""
    return Polynomial([(-1) ** n / (n + 2) for n in range(60)])(t)


_log_remainder = _approximate(_log_remainder_series, 1 / _SQRT2 - 1, _SQRT2 - 1, 7, 19)
"""A polynomial approximation of (t - log(1 + t)) / t**2 near 0."""


def _log2_ratio_series(t: np.ndarray) -> np.ndarray:
    """Return log2(1 + t) / t near 0, from its Taylor series."""
    return (1 - t * _log_remainder_series(t)) / math.log(2)


def clip(t: Vector, lo: Vector, hi: Vector) -> Vector:
    """Return `t` limited to [lo, hi]. NaN stays NaN."""
    return minimum(maximum(t, lo), hi)


def nan_to_zero(t: Vector) -> Vector:
    """Replace NaN in `t` by 0, so that missing pixels and pairs across the border add nothing."""
    return where(not_nan(t), t, 0)


_log2_ratio = _approximate(_log2_ratio_series, 1 / _SQRT2 - 1, _SQRT2 - 1, 7, 19)
_exp2_near_zero = _approximate(np.exp2, -0.5, 0.5, 5, 11)
_quick_exp2_near_zero = _approximate(np.exp2, -0.5, 0.5, 4, 11)
_QUICK_LOG2_COEFFICIENTS = _fit_polynomial(np.log2, 1, 2, 5)


def _exp2(t: Vector, exp2_near_zero: Function) -> Vector:
    """Return 2**t, given an approximation `exp2_near_zero` that holds on [-0.5, 0.5]."""
    # Adding a number this large rounds `t` to an integer, which lands in the sum's lowest bits.
    rounding_constant = 1.5 * 2.0**23 if is_float32(t) else 1.5 * 2.0**52
    carrier = t + rounding_constant
    return ldexp(exp2_near_zero(t + (rounding_constant - carrier)), carrier)


def power_of(a: Vector, power: Real) -> Vector:
    """Return a**power, for a >= 0 and -1 <= power <= 1.

    A tiny number is added to the base, so that a base of 0 has a finite logarithm.
    """
    m, e = frexp(a + (2.0**-120 if is_float32(a) else 2.0**-1000))
    return _exp2(power * (e + (m - 1) * _log2_ratio(m - 1)), _exp2_near_zero)


def quick_power_of(a: Vector, power: Real) -> Vector:
    """Return a**power for 0 <= power < 1. In float32, trade accuracy (3e-5) for fewer steps."""
    if not is_float32(a):
        return power_of(a, power)
    m, e, bias = split_float(a)
    scaled = [power * coefficient for coefficient in _QUICK_LOG2_COEFFICIENTS]
    return _exp2(power * (e - bias) + _estrin(m, scaled), _quick_exp2_near_zero)


def u_minus_log1p(u: Vector) -> Vector:
    """Return u - log(1 + u) for u >= 0, without cancellation near 0."""
    m, e = frexp(1 + u)
    t = where(e > 0, m - 1, u)
    return t * t * _log_remainder(t) + (u - t - e * math.log(2))
